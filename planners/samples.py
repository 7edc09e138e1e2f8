"""Sets of states: all of them, uniform ones, and distinct ones with counts."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from factored_gym.arrays import Ints, column_blocks
from factored_gym.checks import format_count
from factored_gym.memory import require_memory
from factored_gym.model import FactoredMDP


@dataclass(frozen=True)
class Samples:
    """Distinct states (variables, n), and how often each was drawn."""

    states: Ints
    counts: Ints
    complete: bool = False
    """Whether no state that matters is missing, so that there is nothing to generalise to."""

    @classmethod
    def of(cls, states: Ints, complete: bool = False) -> "Samples":
        _, first, counts = np.unique(keys_of(states), return_index=True, return_counts=True)
        return cls(states.take(first, axis=1), counts, complete)

    def __len__(self) -> int:
        return len(self.counts)


def compact(model: FactoredMDP, states: Ints) -> Ints:
    """The same states in the smallest type, for keeping many."""
    return states.astype(np.min_scalar_type(max(model.sizes) - 1), order="C")


def all_states(model: FactoredMDP) -> Ints:
    """Shape (variables, states), with the last variable changing fastest."""
    require_memory(8 * model.n_states * (model.n_variables + 1), f"listing {format_count(model.n_states)} states")
    return states_at(model, np.arange(model.n_states))


def states_at(model: FactoredMDP, numbers: Ints) -> Ints:
    states = np.empty((model.n_variables, len(numbers)), dtype=np.int64)
    for variable in reversed(range(model.n_variables)):
        numbers, states[variable] = np.divmod(numbers, model.sizes[variable])
    return states


def numbers_of(model: FactoredMDP, states: Ints) -> Ints:
    """Each state's place in `all_states`."""
    return np.cumprod([1, *model.sizes[:0:-1]])[::-1] @ states


def uniform_states(model: FactoredMDP, n: int, random: np.random.Generator) -> Ints:
    """A uniformly random set of n distinct states, or all states if there are no more than that."""
    if model.n_states <= n:
        return all_states(model)
    require_memory(2 * n * model.n_variables + 32 * n, f"{n:,} sampled states", "Lower n_samples.")
    if model.n_states < 2**62:
        return states_at(model, random.choice(model.n_states, n, replace=False))
    kind = np.min_scalar_type(max(model.sizes))
    return np.array([random.integers(size, size=n, dtype=kind) for size in model.sizes])


def keys_of(states: Ints) -> NDArray[np.uint64]:
    """A 64-bit hash of each state. It is linear, so successors' keys can be built variable by variable."""
    multipliers = key_multipliers(len(states))
    blocks = column_blocks(states.shape[1], len(states))
    return np.concatenate([np.zeros(0, np.uint64), *(multipliers @ states[:, b].astype(np.uint64) for b in blocks)])


@lru_cache(maxsize=8)
def key_multipliers(n_variables: int) -> NDArray[np.uint64]:
    return np.random.default_rng(0).integers(2**64, size=n_variables, dtype=np.uint64) | np.uint64(1)

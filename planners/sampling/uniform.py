"""States drawn uniformly, as the paper draws them."""

import numpy as np

from factored_gym.model import FactoredMDP
from factored_gym.model.enumeration import all_states, states_at
from factored_gym.support.arrays import Ints
from factored_gym.support.memory import require_memory


def uniform_states(model: FactoredMDP, n: int, random: np.random.Generator) -> Ints:
    """A uniformly random set of n distinct states, or all states if there are no more than that."""
    if model.n_states <= n:
        return all_states(model.sizes)
    require_memory(2 * n * model.n_variables + 32 * n, f"{n:,} sampled states", "Lower n_samples.")
    if model.n_states < 2**62:
        return states_at(model.sizes, random.choice(model.n_states, n, replace=False))
    kind = np.min_scalar_type(max(model.sizes))  # among so many, two draws are never the same
    return np.array([random.integers(size, size=n, dtype=kind) for size in model.sizes])

"""States drawn uniformly, as the paper draws them."""

import numpy as np

from factored_gym.model import FactoredMDP
from factored_gym.model.enumeration import all_states, states_at
from factored_gym.support.arrays import Ints, column_blocks
from factored_gym.support.memory import require_memory


def uniform_states(model: FactoredMDP, n: int, random: np.random.Generator) -> Ints:
    """A uniformly random set of n distinct states, or all states if there are no more than that.

    Those that allow no action at any step have no value to learn, and are left out; so there may be fewer.
    """
    states = _drawn(model, n, random)
    network = model.network
    if not network.has_preconditions:
        return states
    is_dead = np.ones(states.shape[1], dtype=bool)
    for block in column_blocks(len(is_dead), network.n_factors + min(model.n_actions, n)):
        for t in set(network.step_classes.tolist()):
            if is_dead[block].any():
                is_dead[block] &= network.is_dead_end(states[:, block].astype(np.int64), t)
    return network.start(random.random((network.n_draws, 1))) if is_dead.all() else states[:, ~is_dead]


def _drawn(model: FactoredMDP, n: int, random: np.random.Generator) -> Ints:
    if model.n_states <= n:
        return all_states(model.sizes)
    require_memory(2 * n * model.n_variables + 32 * n, f"{n:,} sampled states", "Lower n_samples.")
    if model.n_states < 2**62:
        return states_at(model.sizes, random.choice(model.n_states, n, replace=False))
    kind = np.min_scalar_type(max(model.sizes))  # among so many, two draws are never the same
    return np.array([random.integers(size, size=n, dtype=kind) for size in model.sizes])

"""The default planner's first sample: broad, but within what the model can reach."""

from dataclasses import dataclass

import numpy as np

from factored_gym.arrays import Ints
from factored_gym.planners.basis import Basis
from factored_gym.planners.exploration import explore, few_reachable_states, fills_product_space
from factored_gym.planners.samples import all_states, compact, uniform_states

_ALWAYS_ALL = 512  # states


@dataclass(frozen=True)
class FirstSample:
    states: Ints
    complete: bool = False
    """Whether it holds every reachable state."""
    is_hard_to_reach: bool = False
    """Whether a short random walk misses much of the product space."""


def first_sample(basis: Basis, n: int, random: np.random.Generator) -> FirstSample:
    """Uniform states, as in the paper, unless most of them would be states that never occur."""
    model = basis.model
    if basis._is_table or model.n_states <= min(n, _ALWAYS_ALL):
        return FirstSample(compact(model, all_states(model)), complete=True)
    if any(fills_product_space(model, explore(model, 100 * steps, steps, random)) for steps in (8, 40)):
        return FirstSample(compact(model, uniform_states(model, n, random)), complete=model.n_states <= n)
    reachable = few_reachable_states(model, 2 * n)
    if reachable is not None:
        return FirstSample(reachable, complete=True, is_hard_to_reach=True)
    return FirstSample(explore(model, 2 * n, 100, random, persist=True), is_hard_to_reach=True)

"""The way from a doomed state to a dead end, for the error that names both.

A *dead end* is a state that is not terminal and allows no action, before the last step is over. A state is *doomed* if
no policy is sure to keep out of dead ends from there on.
"""

from collections.abc import Callable

import numpy as np

from factored_gym.model.expectation import Outcomes
from factored_gym.model.network import Network
from factored_gym.support.arrays import Floats, Ints
from factored_gym.support.errors import ModelError

_MOST_OUTCOMES = 1 << 12  # of a move. In place of more, so many are drawn

Ranks = Callable[[Ints, int], Floats]
"""(states, step) -> inf unless doomed. In a doomed state, each action may lead to a lower rank or a later step's."""


def way_to_a_dead_end(
    network: Network, start: Ints, ranks: Ranks, act: Callable[[Ints, int], Ints] | None = None
) -> ModelError:
    """The error for a start, as a batch of one, that is doomed. With `act`, it is so under that policy's actions."""
    who = "this policy may come to a state" if act else "every policy may come to a state"
    cause = f"from the start {network.spaces.decode(start[:, 0])}, {who} that allows no action"
    state, t = start, 0
    while not network.is_final(state, t)[0]:
        following = _successors(network, state, act(state, t) if act else _some_action(network, state, t), t)
        later = ranks(following, t + 1)
        if not later.min() < (np.inf if network.horizon else ranks(state, t)[0]):  # the draws missed a rare outcome
            return ModelError(f"{cause}, by way of {network.spaces.decode(state[:, 0])} at step {t}")
        state, t = following[:, [later.argmin()]].astype(np.int64), t + 1
    return ModelError(f"{cause}: {network.dead_end(state[:, 0], t)}") if t else network.dead_end(start[:, 0], 0)


def _some_action(network: Network, state: Ints, t: int) -> Ints:
    return network.replace_illegal(state, np.zeros((1, *network.spaces.action_shape), dtype=np.int64), t)


def _successors(network: Network, state: Ints, actions: Ints, t: int) -> Ints:
    outcomes = Outcomes(network)
    if network.is_listed and outcomes.most_per_move <= _MOST_OUTCOMES:
        return outcomes.expand(state.repeat(len(actions), axis=1), network.as_numbers(actions), t)[1]
    actions = actions.repeat(_MOST_OUTCOMES, axis=0)
    uniforms = np.random.default_rng(t).random((network.n_draws, len(actions)))
    return network.step(state.repeat(len(actions), axis=1), actions, uniforms, t)[0]

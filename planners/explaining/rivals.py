"""The actions that a decision is compared with. Actions are as they are played, and a state is a batch of one."""

import numpy as np

from factored_gym.planners.lookahead import Lookahead
from factored_gym.support.arrays import Ints

Rival = tuple[Ints, int | None]
"""An action, and for a joint one the action variable that it stands for."""


def rivals_of(lookahead: Lookahead, state: Ints, chosen: Ints, t: int, count: int) -> list[Rival]:
    """The `count` best other actions; or for each action variable, the best action that gives it another value."""
    if lookahead.model.spaces.is_joint:
        return [(action, variable) for variable, action in lookahead.best_changes(state, chosen, t).items()]
    q = lookahead.q_values(state, t)[:, 0]
    order = np.argsort(-q, kind="stable")
    return [(action, None) for action in order[(q[order] > -np.inf) & (order != chosen)][:count]]

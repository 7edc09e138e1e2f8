"""The actions that a decision is compared with. Actions are as they are played, and a state is a batch of one."""

import itertools

import numpy as np

from factored_gym.model.network.joint import Decision
from factored_gym.planners.linear import LinearValue
from factored_gym.planners.tabular_value import TabularValue
from factored_gym.support.arrays import Ints, starts_of

Rival = tuple[Ints, int | None]
"""An action, and for a joint one the action variable that it stands for."""


def rivals_of(function: LinearValue | TabularValue, state: Ints, chosen: Ints, t: int, count: int) -> list[Rival]:
    """The `count` best other actions; or for each action variable, the best action that gives it another value."""
    network = function.model.network
    if isinstance(function, LinearValue) and function.basis.lookahead.decision is not None:
        return _by_elimination(function, state, chosen, t)
    q = function.q_values(state, t)[:, 0]
    order = np.argsort(-q, kind="stable")
    ranked = network.as_played(order[q[order] > -np.inf])
    if network.joint is None:
        return [(action, None) for action in ranked[ranked != chosen][:count]]
    differs = ranked != chosen
    return [(ranked[differs[:, v].argmax()], v) for v in np.flatnonzero(differs.any(axis=0)).tolist()]


def _by_elimination(function: LinearValue, state: Ints, chosen: Ints, t: int) -> list[Rival]:
    """The greedy choice once more for each variable, with one more term that bans its chosen value."""
    lookahead, joint = function.basis.lookahead, function.model.network.joint
    assert joint is not None
    assert lookahead.decision is not None
    expansion, n = lookahead.expand(state, t), len(joint.sizes)
    assert expansion.bounds is not None
    gains = lookahead.parts(expansion, lookahead.weigh(function.following(t)))[1]
    n_paid = len(lookahead.decision.scopes) - len(joint.rules.guards)
    decision = Decision(
        joint.rules, [*((variable,) for variable in range(n)), *lookahead.decision.scopes[:n_paid]], joint.first_legal
    )
    bans = np.zeros((sum(joint.sizes), n))
    bans[starts_of(joint.sizes)[:-1] + chosen, np.arange(n)] = -np.inf
    values, bounds = np.vstack([bans, gains.repeat(n, axis=1)]), expansion.bounds.repeat(n, axis=2)
    best, sums = decision.choose(values, bounds, function.rounding)
    if not decision.is_exact:  # a search may miss even the plainest rival: the same action with one change
        for position in range(max(joint.sizes)):
            changed = np.tile(chosen, (n, 1))
            np.fill_diagonal(changed, np.minimum(position, np.array(joint.sizes) - 1))
            full = joint.rules.full(changed)
            worth = decision.sum_of(values, bounds, full)
            best, sums = np.where(worth > sums, full, best), np.maximum(worth, sums)
    return list(itertools.compress(zip(best[:n].T, range(n), strict=True), sums > -np.inf))

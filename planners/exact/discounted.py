"""Value iteration and policy iteration for a discount below 1."""

from dataclasses import replace

import numpy as np

from factored_gym.planners.exact.backups import (
    ROUNDING,
    Chances,
    Effort,
    Solution,
    backup,
    greedy_choices,
    mean_at_start,
    policy_backup,
)
from factored_gym.planners.exact.state_spaces import StateSpace
from factored_gym.planners.plan import Run
from factored_gym.simulation import effective_horizon
from factored_gym.support.arrays import Floats
from factored_gym.support.errors import PlanningError

_MOST_POLICIES = 1000  # policy iteration rarely needs more than a few dozen
_REAL_GAIN = 1e-11  # of a state's value. Switching only for more keeps ties from cycling
_NOISY_BACKUPS = 50  # a contraction shrinks the change every time, so after so many without, only rounding is left
_START_PRECISION = 1e-5  # the tolerance, as a share of a faint start value; and how much finer each new try is
_MOST_SHARPENINGS = 8  # down to start values of 1e-44 rewards. One of exactly 0 takes them all
_HUGE = 1e6  # times the reward's scale, in every step: forgetting such a value takes longer than starting afresh


def solve(space: StateSpace, effort: Effort) -> Solution:
    """The optimal values and choices."""
    if effort.by_policies:
        run = _policy_iteration(space, effort)
    else:
        run = _fixed_point(space, None, np.zeros(space.n), effort)
    run = _sharpened(space, None, run, effort)
    backed_up, choices = greedy_choices(space, run.weights)
    # One more backup puts terminal states back at exactly 0.
    return Solution(replace(run, weights=backed_up) if space.model.network.has_terminals else run, choices)


def evaluate(space: StateSpace, chances: Chances, effort: Effort) -> Run:
    """A policy's values."""
    return _sharpened(space, chances, _fixed_point(space, chances, np.zeros(space.n), effort), effort)


def _sharpened(space: StateSpace, chances: Chances | None, run: Run, effort: Effort) -> Run:
    """A distant goal leaves the start a value far below any reward. The default tolerance then follows that value."""
    for _ in range(_MOST_SHARPENINGS if effort.is_default else 0):
        faint = effort.tol / _START_PRECISION
        if run.status != "converged" or np.abs(run.weights).min() > faint:
            break
        if abs(mean_at_start(space, run.weights)) > faint:
            break
        effort = replace(effort, tol=effort.tol * _START_PRECISION)
        finer = _fixed_point(space, chances, run.weights, effort)
        run = replace(finer, residuals=run.residuals + finer.residuals)
    return run


def _fixed_point(space: StateSpace, chances: Chances | None, values: Floats, effort: Effort) -> Run:
    """MacQueen's bounds: the limit lies within γ/(1 - γ) times the smallest and the largest change."""
    discount, network = space.model.discount, space.model.network
    reach = discount / (1 - discount)
    may_end = network.has_terminals or network.has_preconditions
    residuals: list[float] = []
    narrowest, n_noisy = np.inf, 0

    def bounds(lows: Floats, highs: Floats) -> tuple[float, float]:
        return (min(lows.min(), 0), max(highs.max(), 0)) if may_end else (lows.min(), highs.max())

    for _ in range(effort.max_iterations or 100 + effective_horizon(discount, 1e-20)):
        values, previous = backup(space, values, chances), values
        change = values - previous
        low, high = bounds(change, change)
        if not np.isfinite(high - low):
            raise PlanningError("the values overflow. Forbid an action with a Precondition, or use a smaller penalty")
        residuals.append(float(high - low))
        effort.bar.update()
        if high - low <= ROUNDING * np.abs(values).max():
            # Each state is excused its own rounding only, so that a huge value does not blur the others.
            noise = ROUNDING / 2 * np.abs(values)
            low, high = bounds(change + noise, change - noise)
            n_noisy = 0 if high - low < narrowest else n_noisy + 1
            narrowest = min(narrowest, high - low)
        if reach * (high - low) / 2 < effort.tol or n_noisy > _NOISY_BACKUPS:
            return Run(values + reach * (low + high) / 2, residuals, "converged")
    return Run(values, residuals, "max_iterations")


def _policy_iteration(space: StateSpace, effort: Effort) -> Run:
    discount, unlimited = space.model.discount, replace(effort, max_iterations=None)
    huge = _HUGE * space.model.network.reward_scale / (1 - discount)
    values, residuals = np.zeros(space.n), list[float]()
    choices = greedy_choices(space, values)[1]
    for _ in range(effort.max_iterations or _MOST_POLICIES):
        start = values if np.abs(values).max() < huge else np.zeros(space.n)
        values = _fixed_point(space, choices, start, unlimited).weights
        best, improved = greedy_choices(space, values)
        gains = best - policy_backup(space, values, choices)
        residuals.append(float(gains.max()))
        switching = gains > np.maximum(effort.tol * (1 - discount), _REAL_GAIN * np.abs(values))
        if not switching.any():
            # The bounds of value iteration check the result, and mend what the gains left out could add up to.
            return replace(_fixed_point(space, None, values, unlimited), residuals=residuals)
        choices = np.where(switching, improved, choices)
    return Run(values, residuals, "max_iterations")

"""The paper's Algorithm 1, and its counterpart for a horizon, on one sample of states."""

from collections.abc import Callable

import numpy as np

from factored_gym.model import FactoredMDP
from factored_gym.planners.plan.records import Run
from factored_gym.support.arrays import Floats
from factored_gym.support.memory import require_memory

Operator = Callable[[Floats], Floats]

_EXPLOSION = 1e6  # growth by this factor is divergence beyond doubt, and still far from overflow
_ROUNDING = 1e-14  # of the largest weight: a large constant reward leaves no finer change to be seen


def iterate(
    backup: Operator, project: Operator, n_features: int, tol: float, max_iterations: int, patience: float
) -> Run:
    """Algorithm 1: w <- G max_a (rᵃ + γ Bᵃ w) from w = 0, until no weight moves by `tol`.

    It gives up if the change explodes, or has set no new low for `patience` iterations.
    """
    weights = steadiest = np.zeros(n_features)
    residuals: list[float] = []
    smallest, lowest_at = np.inf, 0
    for iteration in range(max_iterations):
        updated = project(backup(weights))
        change = float(np.abs(updated - weights).max())
        residuals.append(change)
        if change < tol + _ROUNDING * np.abs(updated).max():
            return Run(updated, residuals, "converged")
        if change < smallest:
            smallest, lowest_at, steadiest = change, iteration, updated
        if not change < _EXPLOSION * smallest:
            return Run(steadiest, residuals, "diverged")
        if iteration - lowest_at > patience:
            return Run(steadiest, residuals, "diverged" if change > 2 * residuals[0] else "oscillated")
        weights = updated
    if residuals[-1] > 10 * residuals[0]:
        return Run(steadiest, residuals, "diverged")
    return Run(weights, residuals, "max_iterations")


def backward_pass(
    backup: Callable[[Floats, int], Floats],
    project: Operator,
    model: FactoredMDP,
    n_features: int,
    *,
    clip: bool,
    later_values: Callable[[], Floats] | None = None,
) -> Run:
    """One weight vector for each step, from the last to the first.

    With `clip`, targets are kept within what the remaining steps can earn, so errors cannot compound without bound.
    If the sample changes on the way, `later_values` gives the next step's values on that of the latest backup.
    """
    assert model.horizon is not None
    require_memory(
        32 * model.horizon * (n_features + 4), f"the weights of a horizon of {model.horizon:,} steps", "Use a discount."
    )
    weights = np.zeros((model.horizon + 1, n_features))
    residuals: list[float] = []
    step_range = np.array(model.network.reward_range)
    attainable, previous = np.zeros(2), np.zeros(1)
    for t in reversed(range(model.horizon)):
        attainable = step_range + model.discount * attainable
        targets = backup(weights[t + 1], t)
        if not np.abs(targets).max() <= _EXPLOSION * np.abs(attainable).max():
            weights[: t + 1] = 0
            return Run(weights[:-1], residuals, "diverged")
        weights[t] = project(np.clip(targets, *attainable) if clip else targets)
        residuals.append(float(np.abs(targets - (later_values() if later_values else previous)).max()))
        previous = targets
    return Run(weights[:-1], residuals, "converged")

"""The loops of Factored Value Iteration, on one sample of states."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal

import numpy as np

from factored_gym.arrays import Floats
from factored_gym.memory import require_memory
from factored_gym.model import FactoredMDP
from factored_gym.planners.regression import Regression

Operator = Callable[[Floats], Floats]
Status = Literal["converged", "diverged", "oscillated", "max_iterations"]

_EXPLOSION = 1e6
_WINDOW = 15
_ROUNDING = 1e-12  # relative noise of one backup and fit


@dataclass(frozen=True)
class Run:
    weights: Floats
    residuals: list[float]
    status: Status
    blend: float | None = None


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
        if change < tol:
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


def iterate_safeguarded(
    backup: Operator, regression: Regression, start: Floats, tol: float, max_iterations: int
) -> Run:
    """Iterate with G = λ·(least squares) + (1 - λ)·(normalised), lowering λ whenever the change stalls.

    The ladder ends at λ = 0, where the iteration is a contraction, so it always converges.
    """
    model, constant = regression.basis.model, regression.basis._constant
    # A reward that is paid whatever happens only shifts V. Left in, it would drown the change in rounding.
    can_shift = constant is not None and not model._simulator.has_terminals
    offset = float(np.clip(0, *model._simulator.reward_range)) if can_shift else 0.0
    shift = (0.0 if constant is None else constant) * offset / (1 - model.discount)
    ladder = [1 - step * (1 - model.discount) for step in (0, 0.2, 0.6, 2, 6)]
    weights, residuals = start - shift if start.any() else start, list[float]()
    for blend in [*(blend for blend in ladder if blend > 0.5), 0.5, 0.0]:
        most = max_iterations - len(residuals)
        run = _iterate_blend(
            lambda own: backup(own) - offset, regression, blend, weights, tol + _ROUNDING * abs(offset), most
        )
        weights, residuals = run.weights, residuals + run.residuals
        if run.status != "diverged" or len(residuals) == max_iterations:
            break
    return Run(weights + shift, residuals, "converged" if run.status == "converged" else "max_iterations", run.blend)


def _iterate_blend(
    backup: Operator, regression: Regression, blend: float, weights: Floats, tol: float, max_iterations: int
) -> Run:
    model, constant = regression.basis.model, regression.basis._constant
    shrink = 1.0 if blend == 1 else blend + (1 - blend) * regression.normalisers
    # Least squares passes a constant through, and a constant moves no greedy action: it need not settle.
    ignore_constant = blend == 1 and not model._simulator.has_terminals and constant is not None
    residuals: list[float] = []
    steadiest, smallest, previous = weights, np.inf, backup(weights)
    weights = shrink * regression(previous)
    for _ in range(max_iterations):
        targets = backup(weights)
        weights, change, previous = shrink * regression(targets), targets - previous, targets
        residuals.append(float(np.ptp(change) if ignore_constant else np.abs(change).max()))
        if residuals[-1] < tol + _ROUNDING * np.abs(targets).max():
            if ignore_constant:
                weights = weights + constant * change.mean() * model.discount / (1 - model.discount)
            return Run(weights, residuals, "converged", blend)
        if residuals[-1] < smallest:
            steadiest, smallest = weights, residuals[-1]
        if blend > 0 and _stalled(residuals, smallest, model.discount):
            return Run(steadiest, residuals, "diverged", blend)
    return Run(weights, residuals, "max_iterations", blend)


def _stalled(residuals: list[float], smallest: float, discount: float) -> bool:
    """Whether the change has exploded, or has lately shrunk at less than a third of a contraction's rate."""
    if not residuals[-1] < 100 * smallest:
        return True
    if len(residuals) < 3 * _WINDOW:
        return False
    earlier, recent = max(residuals[-3 * _WINDOW : -2 * _WINDOW]), max(residuals[-_WINDOW:])
    return recent > earlier * max(discount, 0.9) ** (2 * _WINDOW / 3)


def backward_pass(backup: Operator, project: Operator, model: FactoredMDP, n_features: int, *, clip: bool) -> Run:
    """One weight vector for each step, from the last to the first.

    With `clip`, targets are kept within what the remaining steps can earn, so errors cannot compound without bound.
    """
    assert model.horizon is not None
    require_memory(
        32 * model.horizon * (n_features + 4), f"the weights of a horizon of {model.horizon:,} steps", "Use a discount."
    )
    weights, residuals = np.zeros((model.horizon + 1, n_features)), list[float]()
    step_range, attainable, previous = np.array(model._simulator.reward_range), np.zeros(2), np.zeros(1)
    for t in reversed(range(model.horizon)):
        attainable = step_range + model.discount * attainable
        targets = backup(weights[t + 1])
        if not np.abs(targets).max() <= _EXPLOSION * np.abs(attainable).max():
            weights[: t + 1] = 0
            return Run(weights[:-1], residuals, "diverged")
        weights[t] = project(np.clip(targets, *attainable) if clip else targets)
        residuals.append(float(np.abs(targets - previous).max()))
        previous = targets
    return Run(weights[:-1], residuals, "converged")

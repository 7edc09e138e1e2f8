"""HiGHS, with programs scaled to its tolerances, a time limit, and messages in the user's terms."""

from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from factored_gym.model import FactoredMDP
from factored_gym.support.arrays import Floats
from factored_gym.support.deadline import OutOfTimeError, current_deadline
from factored_gym.support.errors import PlanningError
from factored_gym.support.threads import interruptibly

_LIMIT_REACHED, _INFEASIBLE, _UNBOUNDED, _NUMERICAL = 1, 2, 3, 4  # linprog's statuses
_WIDEST_LIMITS = 1e7  # in the solver's units. Rounding then stays below its tolerance of 1e-7
_LAST_BOX = 1e6  # in the solver's units: above the values at any discount that it can handle, and leaves it 9 digits
_INTERIOR_STEPS = 300  # the interior-point method takes under a hundred, or else never ends


class InfeasibleError(PlanningError):
    """No weights meet all the constraints."""


def minimise(model: FactoredMDP, costs: Floats, matrix: sparse.csr_array, limits: Floats, box: Floats | None) -> Floats:
    """The z with the least costs · z, subject to  matrix z ≤ limits  and  |z| ≤ box.

    Raises OutOfTimeError at the current time limit.
    """
    # The solver's tolerances are absolute, so rewards and columns are brought to the order of 1.
    unit = max(model.network.reward_scale, float(np.abs(limits).max(initial=0)) / _WIDEST_LIMITS)
    columns = abs(matrix).max(axis=0).toarray().ravel() if matrix.shape[0] else np.ones(len(costs))
    columns = np.where(columns > 1e-300, columns, 1.0)
    problem = {
        "c": costs / columns,
        "A_ub": matrix @ sparse.diags_array(1 / columns),
        "b_ub": limits / unit,
        "bounds": (None, None) if box is None else np.outer(box * columns / unit, [-1, 1]),
    }
    result = _run(problem, "highs-ipm", maxiter=_INTERIOR_STEPS)
    if result.status != 0:  # the simplex method tells infeasible from unbounded
        result = _run(problem, "highs-ds", presolve=False)
    if result.status == _NUMERICAL and box is None:  # along a long chain of states, free variables can overflow
        boxed = _run(problem | {"bounds": (-_LAST_BOX, _LAST_BOX)}, "highs-ipm", maxiter=_INTERIOR_STEPS)
        if boxed.status == 0 and np.all(np.abs(boxed.x[costs != 0]) < _LAST_BOX / 2):
            result = boxed
    if result.status != 0:
        raise _failure(model, result)
    return result.x * unit / columns


def _run(problem: dict[str, Any], method: str, **options: object) -> Any:
    from scipy.optimize import linprog  # slow to import

    options["time_limit"] = max(current_deadline().left, 0.0)  # so that a solver which is left behind ends too
    result = interruptibly(partial(linprog, **problem, method=method, options=options))
    if result.status == _LIMIT_REACHED and "time limit" in result.message.lower():  # and not that of the iterations
        raise OutOfTimeError
    return result


def _failure(model: FactoredMDP, result: Any) -> PlanningError:
    if result.status == _INFEASIBLE:
        return InfeasibleError(
            "the linear program is infeasible: no combination of these features is at least its own backup "
            "in every state. "
            + (
                "Add a constant feature, BasisFunction([], 1), which always mends that"
                if model.discount < 1
                else "At discount 1, either a policy can earn for ever and never end, or the features cannot "
                "tell how near the end is. Use more features, or a discount below 1"
            )
        )
    if result.status == _UNBOUNDED:
        endless = "at discount 1 episodes cannot end from some states, or " if model.discount == 1 else ""
        return PlanningError(
            "the linear program is unbounded: the constraints leave some feature free to fall for ever, because "
            f"{endless}too few states were sampled or some states allow no action. Raise n_samples, use fewer "
            "features, or try constraints='exact' and objective='start'"
        )
    return PlanningError(f"the linear program for {model} could not be solved: {result.message}")

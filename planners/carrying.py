"""Makes the plan that `Plan.transfer` returns."""

import time
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from factored_gym.model import FactoredMDP
from factored_gym.planners.caveats import warn_unless_trusted, with_expectations
from factored_gym.planners.diagnosis import Claims, gather, judge
from factored_gym.planners.linear import LinearValue
from factored_gym.planners.roles import carried_over
from factored_gym.planners.tabular_value import TabularValue
from factored_gym.support.threads import single_threaded_blas

if TYPE_CHECKING:
    from factored_gym.planners.plan import Plan

_ADVICE = "Refine it with FVI(warm_start=plan), or carry over a plan for a model that is more like this one."


def transferred(plan: "Plan", model: FactoredMDP, seed: int) -> "Plan":
    """The plan's values for another model, checked there in simulation."""
    started = time.perf_counter()
    assert isinstance(plan.value_function, LinearValue | TabularValue)
    with single_threaded_blas():
        value = carried_over(plan.value_function, model)
        evidence = gather(value, model.discount, np.random.default_rng(seed))
        verdict = judge(value, Claims(model.discount, are_relative=True), evidence)
    assert verdict.earned is not None
    explanation = (
        f"Carried over from a plan for {plan.model.n_variables:,} variables by matching roles, and not fitted to this "
        "model. Its values rank the actions, but are returns only at the start. Nothing is proved about its quality."
    )
    carried = type(plan)(
        evidence.accounts.calibrated(),
        plan.planner,
        "transfer",
        plan.status,
        "none",
        explanation if plan.converged else f"{explanation} Of the first plan: {plan.explanation}",
        gain=verdict.earned.mean if model.criterion == "average" else None,
        verdict=verdict if verdict.trusted else replace(verdict, advice=_ADVICE),
    )
    carried = replace(with_expectations(carried), seconds=time.perf_counter() - started)
    warn_unless_trusted(carried)
    return carried

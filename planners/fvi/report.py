"""Turns the end of FVI's iteration into a plan that says how far it can be trusted."""

from dataclasses import replace

import numpy as np

from factored_gym.planners.fvi.auto import Outcome
from factored_gym.planners.fvi.auto.fitting import Fit
from factored_gym.planners.fvi.auto.tuning import TUNING
from factored_gym.planners.fvi.long_run import endless_share, simulated_gain
from factored_gym.planners.plan import Plan
from factored_gym.planners.plan.records import Guarantee, Run
from factored_gym.planners.plan.warnings import with_expectations
from factored_gym.planners.values.linear import LinearValue
from factored_gym.support.deadline import OutOfTimeError, time_limit

_HOW = {
    "policies": "Approximate policy iteration need not settle; this is the best policy that it came upon.",
    "sum": "The values add up those of parts of the model, each of which was solved as if it were alone.",
    "given": "No round played better than the warm start, so the plan keeps its values.",
}
_RELATIVE = "Its shared weights were fitted to differences of values, which are returns only at the start."


def report(value: LinearValue, run: Run, method: str, contracts: bool, n_samples: int) -> Plan:
    """The plan, with what can be said of its iteration."""
    guarantee: Guarantee = "none"
    if run.status in ("diverged", "oscillated"):
        explanation = (
            f"FVI {run.status} with the {method} projection for {len(run.residuals):,} iterations. The plan keeps "
            "the steadiest iterate, which should not be trusted. projection='auto' always converges."
        )
    elif run.status == "max_iterations":
        explanation = (
            f"FVI did not converge: it stopped at max_iterations={len(run.residuals):,} with a change of "
            f"{run.residuals[-1]:.3g}. Raise max_iterations or tol."
        )
    elif value.model.horizon is not None:
        explanation = "One backward pass, which always ends. Nothing is proved about the policy's quality."
    elif contracts and value.model.discount < 1:
        guarantee = "contraction"
        explanation = (
            "The iteration is a contraction, so it had to converge. That says nothing of the policy's quality."
        )
    else:
        explanation = "The iteration converged, though no proof covers this projection or the policy's quality."
    plan = Plan(value, "FVI", method, run.status, guarantee, explanation, np.array(run.residuals))
    return with_expectations(replace(plan, n_samples=n_samples, blend=run.blend))


def report_rounds(outcome: Outcome, planner: str, random: np.random.Generator) -> Plan:
    """The plan of the round that was kept."""
    with time_limit(None):  # however late it is, there must be a plan
        plan = replace(
            _report_fit(outcome.fit), planner=planner, rounds=tuple(outcome.history), verdict=outcome.diagnosis
        )
    if not plan.model.is_unbounded:
        return plan
    try:
        return with_long_run(plan, outcome.fit.value, random)
    except OutOfTimeError:  # what the round's own episodes showed must do
        return replace(plan, gain=outcome.score) if plan.model.criterion == "average" else plan


def _report_fit(fit: Fit) -> Plan:
    plan, recipe = report(fit.value, fit.run, "auto", fit.run.blend == 0, fit.n_samples), fit.recipe
    if recipe.solver == "values":
        return plan if fit.fits_levels else replace(plan, explanation=f"{plan.explanation} {_RELATIVE}")
    how = _HOW[recipe.solver] if fit.run.residuals or recipe.solver == "given" else "No values were fitted."
    if recipe.fitted_discount != plan.model.discount:
        how += f" Its values are those of a discount of {recipe.fitted_discount:g}, but for a constant."
    return with_expectations(replace(plan, explanation=f"{how} Nothing is proved about the policy's quality."))


def with_long_run(plan: Plan, value: LinearValue, random: np.random.Generator) -> Plan:
    """Adds what only a long simulation tells of a plan without a discount: its gain, or whether it ends."""
    if plan.model.criterion == "average":
        return replace(plan, gain=simulated_gain(value, random))
    if share := endless_share(value, random):
        explanation = (
            f"At discount 1, {share:.0%} of this plan's episodes did not end within {TUNING.long_run_steps:,} steps, "
            "so it should not be trusted. Either they cannot end, or a cycle pays as well as ending, or FVI missed the "
            "way. Check the terminal conditions, ask for more rounds, or give a discount below 1."
        )
        return replace(plan, status="diverged", explanation=explanation)
    if plan.blend not in (1, None):
        caveat = (
            f" It settled only at a blend of {plan.blend:g}, which acts as a discount: the values understate totals."
        )
        return replace(plan, explanation=plan.explanation + caveat)
    return plan

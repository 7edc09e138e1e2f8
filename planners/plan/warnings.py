"""What a planner adds to a finished plan: the approximations that it made, and a warning if it is not trusted."""

import math
import warnings
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

from factored_gym.model.network.inference.sampling import N_SCENARIOS
from factored_gym.model.one_way import one_way_variables
from factored_gym.planners.lookahead.sampled import SampledLookahead
from factored_gym.support.errors import ConvergenceWarning, PlanningError, PlanQualityWarning
from factored_gym.support.warning_site import callers_level

if TYPE_CHECKING:
    from factored_gym.planners.diagnosis import Diagnosis
    from factored_gym.planners.plan import Plan

NOTHING_BETTER = "No policy was found that is clearly better than the baseline, so the plan plays the baseline."


def overflow() -> PlanningError:
    """The error for values beyond the largest float."""
    return PlanningError(
        "the values overflow. Count the rewards in a larger unit; and forbid an action with a Precondition, or use a "
        "smaller penalty"
    )


def with_expectations(plan: "Plan") -> "Plan":
    """The plan, saying so if the model was too wide for exact expectations or for the best joint action."""
    lookahead = plan.lookahead
    caveats = []
    if isinstance(lookahead, SampledLookahead) and lookahead.is_sampled:
        caveats.append(f"Its Q-values are means over {len(lookahead.scenarios.chances)} fixed scenarios.")
    elif lookahead.is_sampled:
        caveats.append(
            f"The model is too wide for exact expectations, so some were estimated from {N_SCENARIOS} scenarios."
        )
    if lookahead.is_linearised:
        caveats.append(
            "Where many action variables act on one thing, their effects were taken one at a time and added up."
        )
    if plan.model.spaces.is_joint:
        how = {
            "listing": "listing them",
            "elimination": "elimination",
            "search": "a local search, which may miss the best",
        }
        caveats.append(f"Joint actions are chosen by {how[plan.action_search]}.")
    expectations: Literal["exact", "sampled"] = "sampled" if lookahead.is_sampled else "exact"
    return replace(plan, expectations=expectations, explanation=" ".join([plan.explanation, *caveats]))


def with_foresight_checked(plan: "Plan", verdict: "Diagnosis") -> "Diagnosis":
    """No episode shows what a choice for good is worth in the long run. Only values without a discount do."""
    model = plan.model
    if model.criterion != "average" or plan.guarantee == "optimal" or any(each.blend == 1 for each in plan.rounds):
        return verdict
    if not (variables := one_way_variables(model.factors)):
        return verdict
    reason = (
        f"{model.variable_names[variables[0]]!r} can change for good, and the values look only some hundred steps "
        "ahead: a choice that takes longer to pay may be wrong."
    )
    advice = verdict.advice or "Use Exact, or FVI(basis='graph'), whose values have no discount."
    return replace(verdict, reasons=(*verdict.reasons, reason), advice=advice)


def warn_unless_trusted(plan: "Plan") -> None:
    """Issues one warning, at the user's line. Only a diagnosis that has been made counts."""
    if not plan.converged:
        warnings.warn(plan.explanation, ConvergenceWarning, stacklevel=callers_level())
    elif plan.verdict is not None and not plan.diagnosis.trusted:
        warnings.warn(str(plan.diagnosis), PlanQualityWarning, stacklevel=callers_level())
    elif plan.fallback is not None and plan.fallback.margin == math.inf:
        warnings.warn(NOTHING_BETTER, PlanQualityWarning, stacklevel=callers_level())

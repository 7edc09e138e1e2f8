"""What multipliers mean to a user: the measures' prices, each requirement's level and price, or an error."""

from collections.abc import Mapping, Sequence

from factored_gym.evaluation import Estimate
from factored_gym.model import Requirement
from factored_gym.model.limits import Inequality
from factored_gym.planners.plan.records import RequirementResult
from factored_gym.support.arrays import Floats
from factored_gym.support.errors import PlanningError


def level_of(requirement: Requirement, means: Mapping[str, float]) -> float:
    """What the requirement is about: the measure's expectation, or its ratio to that of another."""
    if requirement.per is None:
        return means[requirement.measure]
    if not means[requirement.per] > 0:
        raise PlanningError(
            f"the requirement '{requirement}' is a ratio, but {requirement.per!r} is {means[requirement.per]:g} under "
            f"the best policy for it. Add fg.Requirement({requirement.per!r}, at_least=...) to keep that positive"
        )
    return means[requirement.measure] / means[requirement.per]


def prices_of(limits: Sequence[Inequality], multipliers: Floats) -> dict[str, float]:
    """What the Lagrangian pays for a unit of each measure."""
    prices: dict[str, float] = {}
    for limit, multiplier in zip(limits, multipliers.tolist(), strict=True):
        for name, weight in limit.weights.items():
            prices[name] = prices.get(name, 0.0) - multiplier * weight
    return prices


def results_of(
    limits: Sequence[Inequality],
    multipliers: Floats,
    levels: Mapping[Requirement, Estimate],
    means: Mapping[str, float],
) -> tuple[RequirementResult, ...]:
    """For each requirement its level, and what a unit more of leeway would earn."""
    prices = dict.fromkeys(levels, 0.0)
    for limit, multiplier in zip(limits, multipliers.tolist(), strict=True):
        per = limit.requirement.per
        prices[limit.requirement] += multiplier * (1 if per is None else means[per])
    return tuple(RequirementResult(each, level, prices[each]) for each, level in levels.items())


def impossible(
    limit: Inequality, best: float, beside: Sequence[Inequality], *, is_proved: bool = True
) -> PlanningError:
    """The error for a limit that no policy keeps together with those `beside` it."""
    others = dict.fromkeys(f"'{each.requirement}'" for each in beside if each.requirement != limit.requirement)
    together = f" together with {' and '.join(others)}" * bool(others)
    extreme = "lowest" if limit.sign > 0 else "highest"
    found = "" if is_proved else " that was found"
    return PlanningError(
        f"no policy{found} keeps '{limit.requirement}'{together}: the {extreme} level{found} is {best:.6g}"
    )

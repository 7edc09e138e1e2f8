"""A model's requirements as linear inequalities on the expectations of its measures."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from factored_gym.evaluation import Estimate
from factored_gym.model import FactoredMDP, Requirement
from factored_gym.planners.plan.records import RequirementResult
from factored_gym.support.arrays import Floats
from factored_gym.support.errors import PlanningError


class Limit(NamedTuple):
    """One side of a requirement. `sign` is 1 for an upper limit, and -1 for a lower one."""

    requirement: Requirement
    sign: int
    bound: float

    @property
    def weights(self) -> dict[str, float]:
        """The limit holds if the measures' expectations, weighted so, add up to at most `allowance`."""
        weights = {self.requirement.measure: float(self.sign)}
        if (per := self.requirement.per) is not None:
            weights[per] = weights.get(per, 0) - self.sign * self.bound
        return weights

    @property
    def allowance(self) -> float:
        """See `weights`."""
        return self.sign * self.bound if self.requirement.per is None else 0.0

    def usage(self, counts: Mapping[str, Any]) -> Any:
        """That weighted sum, of numbers or of arrays."""
        return sum(weight * counts[name] for name, weight in self.weights.items())


def limits_of(model: FactoredMDP) -> list[Limit]:
    """In the order of the requirements."""
    sides = ((each, side) for each in model.requirements for side in [(1, each.at_most), (-1, each.at_least)])
    return [Limit(each, sign, bound) for each, (sign, bound) in sides if bound is not None]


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


def prices_of(limits: Sequence[Limit], multipliers: Floats) -> dict[str, float]:
    """What the Lagrangian pays for a unit of each measure."""
    prices: dict[str, float] = {}
    for limit, multiplier in zip(limits, multipliers.tolist(), strict=True):
        for name, weight in limit.weights.items():
            prices[name] = prices.get(name, 0.0) - multiplier * weight
    return prices


def results_of(
    limits: Sequence[Limit], multipliers: Floats, levels: Mapping[Requirement, Estimate], means: Mapping[str, float]
) -> tuple[RequirementResult, ...]:
    """For each requirement its level, and what a unit more of leeway would earn."""
    prices = dict.fromkeys(levels, 0.0)
    for limit, multiplier in zip(limits, multipliers.tolist(), strict=True):
        per = limit.requirement.per
        prices[limit.requirement] += multiplier * (1 if per is None else means[per])
    return tuple(RequirementResult(each, level, prices[each]) for each, level in levels.items())


def impossible(limit: Limit, best: float, beside: Sequence[Limit]) -> PlanningError:
    """The error for a limit that no policy keeps together with those `beside` it."""
    others = dict.fromkeys(f"'{each.requirement}'" for each in beside if each.requirement != limit.requirement)
    together = f" together with {' and '.join(others)}" * bool(others)
    extreme = "lowest" if limit.sign > 0 else "highest"
    return PlanningError(f"no policy keeps '{limit.requirement}'{together}: the {extreme} level is {best:.6g}")

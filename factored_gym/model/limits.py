"""A model's requirements as linear inequalities on the expectations of its measures."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from factored_gym.model.declarations import Requirement
from factored_gym.model.mdp import FactoredMDP


class Inequality(NamedTuple):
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

    def excess(self, counts: Mapping[str, Any]) -> Any:
        """By how much it is above the allowance."""
        return self.usage(counts) - self.allowance


def limits_of(model: FactoredMDP) -> list[Inequality]:
    """In the order of the requirements."""
    sides = ((each, side) for each in model.requirements for side in [(1, each.at_most), (-1, each.at_least)])
    return [Inequality(each, sign, bound) for each, (sign, bound) in sides if bound is not None]

"""One way to plan."""

from dataclasses import dataclass
from typing import Literal

from factored_gym.planners.values.linear import Basis

_HOW = {"values": "value iteration", "policies": "policy iteration", "sum": "added up", "given": "as given"}


@dataclass(frozen=True)
class Recipe:
    """The features that a line of rounds starts from, and how each round finds their weights."""

    features: str
    basis: Basis
    solver: Literal["values", "policies", "sum", "given"] = "values"
    """Value iteration, policy iteration, a weight of 1 for each feature, or the weights of the warm start."""
    discount: float | None = None
    """The one to fit for, where that is not the model's."""
    grows: bool = False
    averaged: tuple[int, ...] = ()
    """Variables that no feature reads, and that each backup is averaged over."""
    in_phases: bool = False
    """Whether each part of the horizon has a sample of its own."""

    @property
    def is_fitted(self) -> bool:
        """Whether its weights come from a sample."""
        return self.solver in ("values", "policies")

    @property
    def fitted_discount(self) -> float:
        """`discount`, or else the model's."""
        return self.basis.model.discount if self.discount is None else self.discount

    @property
    def name(self) -> str:
        """As `Round.recipe` shows it."""
        is_shorter = self.fitted_discount != self.basis.model.discount
        return f"{self.features}, {_HOW[self.solver]}" + (f" at discount {self.discount:g}" if is_shorter else "")

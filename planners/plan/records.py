"""The records of a planner's iterations and rounds, and of how a plan keeps requirements."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple

from factored_gym.evaluation import Estimate
from factored_gym.model import Requirement
from factored_gym.planners.values import ValueFunction
from factored_gym.support.arrays import Floats

Guarantee = Literal["optimal", "upper_bound", "contraction", "none"]
Status = Literal["converged", "diverged", "oscillated", "max_iterations"]


@dataclass(frozen=True)
class Run:
    """How an iteration ended: its weights or values, and the change in each of its steps."""

    weights: Floats
    residuals: list[float]
    status: Status
    blend: float | None = None
    gain: float | None = None


@dataclass(frozen=True)
class Round:
    """One round of the default FVI: a sample, a fit, and the fitted policy's simulated return.

    Attributes:
        n_features: The size of its basis.
        n_samples: The distinct states that it was fitted to.
        iterations: How many its fit took.
        blend: The λ at which the fit ended; None with a horizon.
        score: The return on the episodes that select among the rounds, so it leans high for the best.
            With `criterion="average"`, their reward per step.
        recipe: Its kind of features, and how their weights were found.
    """

    n_features: int
    n_samples: int
    iterations: int
    blend: float | None
    score: Estimate
    recipe: str = ""


@dataclass(frozen=True)
class RequirementResult:
    """How a plan keeps one of its model's requirements.

    Attributes:
        requirement: The model's.
        level: The policy's expectation of the measure, or the ratio of two. From `Exact`, its standard error is 0.
        price: How fast the best return rises as the limit is eased, for each unit of the limit. It is 0 where the
            requirement costs nothing.
    """

    requirement: Requirement
    level: Estimate
    price: float

    def __str__(self) -> str:
        return f"{self.requirement}: the level is {self.level}, and the price {self.price:.4g}"


class Priced(NamedTuple):
    """Values that count the measures at some prices, and the chance that a step follows them."""

    chance: float
    value: ValueFunction
    prices: Mapping[str, float]


@dataclass(frozen=True)
class Pricing:
    """How a plan keeps requirements: by a draw among priced values, the first of which are the plan's own."""

    mixture: tuple[Priced, ...]
    results: tuple[RequirementResult, ...] = ()
    start_value: float | None = None
    """The expected return, without the prices."""

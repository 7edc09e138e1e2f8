"""The records of a planner's iterations and rounds."""

from dataclasses import dataclass
from typing import Literal

from factored_gym.evaluation import Estimate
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

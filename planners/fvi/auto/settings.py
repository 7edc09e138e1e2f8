"""What the user asked of the default FVI."""

from dataclasses import dataclass

from factored_gym.planners.fvi.auto.tuning import TUNING
from factored_gym.planners.linear import Basis
from factored_gym.support.arrays import Ints


@dataclass(frozen=True)
class Settings:
    """`FVI`'s arguments, checked. None leaves a matter to the planner."""

    n_samples: int | None
    samples: Ints | None
    rounds: int | None
    max_features: int
    grows: bool
    chooses_basis: bool
    tol: float | None
    max_iterations: int

    def sample_size(self, basis: Basis) -> int:
        """How many states to fit this basis to."""
        most = max(TUNING.usual_most_samples, TUNING.least_samples_per_feature * len(basis))
        return self.n_samples or min(max(TUNING.samples_per_feature * len(basis), TUNING.least_samples), most)

"""What the user asked of the default FVI."""

import math
from dataclasses import dataclass

import numpy as np

from factored_gym.planners.fvi.auto.tuning import TUNING
from factored_gym.planners.values.linear import Basis, LinearValue
from factored_gym.support.arrays import Ints


@dataclass(frozen=True)
class Settings:
    """`FVI`'s arguments, checked. None leaves a matter to the planner."""

    n_samples: int | None
    samples: Ints | None
    rounds: int | None
    feature_budget: int
    grows: bool
    chooses_basis: bool
    tol: float | None
    max_iterations: int
    by_policies: bool = False
    """Whether every round is one of policy iteration."""
    diagnoses: bool = True
    time_limit: float | None = None
    """It takes the place of the budget of work."""
    may_exceed_budget: bool = False
    """Whether `effort` also raises the budget of features."""
    effort: float = 1
    """A factor on the size of the samples, which follows the time that is left."""
    most_work: float = math.inf
    """For the iterations of one fit."""
    warm_start: LinearValue | None = None
    budget_share: float = 1
    """Of the usual budget of work, for one of several plans that share it."""
    is_last_stage: bool = True
    """Whether no network follows, so that the rounds may use all the time that there is."""

    @property
    def max_features(self) -> int:
        """How far a basis may grow."""
        return int(self.feature_budget * max(self.effort, 1) ** 0.5) if self.may_exceed_budget else self.feature_budget

    def sample_size(self, basis: Basis) -> int:
        """How many states to fit this basis to."""
        most = max(TUNING.usual_most_samples, TUNING.least_samples_per_feature * len(basis))
        usual = min(max(TUNING.samples_per_feature * len(basis), TUNING.least_samples), most)
        if basis.shares_weights:
            usual = int(np.clip(TUNING.samples_per_feature * len(basis), *TUNING.shared_samples))
        size = max(int(self.effort * usual), TUNING.fewest_samples)
        return self.n_samples or size

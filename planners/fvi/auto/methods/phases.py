"""A backward pass in which each part of the horizon has its own sample.

Where a stock only runs down, early and late steps meet different states. One sample for all would spend the features
on states that the step at hand never sees.
"""

import numpy as np

from factored_gym.planners.fvi.auto.methods.arrivals import backup_for
from factored_gym.planners.fvi.auto.tuning import TUNING
from factored_gym.planners.fvi.iteration import backward_pass
from factored_gym.planners.plan.records import Run
from factored_gym.planners.values.linear import Basis, Samples
from factored_gym.planners.values.linear.regression import Regression
from factored_gym.support.arrays import Floats


def phase_size(basis: Basis, averaged: tuple[int, ...], sample_size: int) -> int:
    """How many states each phase gets. Averaged targets have no noise, so fewer do as well."""
    share = TUNING.phase_share / basis.model.factors.nodes.n_cells(averaged) ** 0.5
    return max(int(share * sample_size), TUNING.phase_samples_per_feature * len(basis))


class Phases:
    """A backward pass, which keeps the backup and the regression of one phase at a time.

    Only the change from the next step's values is fitted. So what an earlier sample does not show keeps the shape that
    later ones gave it.
    """

    def __init__(self, basis: Basis, samples: list[Samples], averaged: tuple[int, ...]) -> None:
        self._basis, self._averaged, self._phase = basis, averaged, -1
        self._samples = samples
        self.n_samples, self.n_expanded, self.work = sum(map(len, self._samples)), 0, 0.0

    def run(self) -> Run:
        """The weights of each step."""
        return backward_pass(
            self._backup_at,
            self._project,
            self._basis.model,
            len(self._basis),
            clip=True,
            later_values=self._later_values,
        )

    def _backup_at(self, weights: Floats, t: int) -> Floats:
        assert self._basis.model.horizon is not None
        if (phase := t * len(self._samples) // self._basis.model.horizon) != self._phase:
            basis, samples = self._basis, self._samples[phase]
            self._phase, self._backup = phase, backup_for(basis, samples.states, self._averaged, t=t)
            ridges = np.where(basis.is_numeric, TUNING.phase_ridge * samples.counts.sum(), TUNING.interaction_ridge)
            self._regression = Regression(basis, samples, ridges * (basis.constant == 0))
            self.n_expanded += self._backup.n_expanded
            self.work += len(basis) ** 2 * len(samples) / TUNING.gram_speedup
        self._later, before = weights, self._backup.n_expanded
        targets = self._backup(weights, t)
        self.n_expanded += self._backup.n_expanded - before
        self.work += self._backup.cost
        return targets

    def _later_values(self) -> Floats:
        return self._regression.predict(self._later)

    def _project(self, targets: Floats) -> Floats:
        return self._later + self._regression(targets - self._later_values())

"""The default planner's outer loop: sample, fit, score, grow."""

from dataclasses import replace

import numpy as np

from factored_gym.planners.fvi.auto.fitting import calibrated, fit, tolerance
from factored_gym.planners.fvi.auto.growth import first_basis, grow
from factored_gym.planners.fvi.auto.sampling import Sampler
from factored_gym.planners.fvi.auto.selection import Candidate, Selection
from factored_gym.planners.fvi.auto.settings import Settings
from factored_gym.planners.fvi.auto.trials import Trials
from factored_gym.planners.linear import Basis
from factored_gym.planners.plan import Round
from factored_gym.support.progress import ProgressBar


def plan_in_rounds(
    basis: Basis, settings: Settings, random: np.random.Generator, bar: ProgressBar
) -> tuple[Candidate, list[Round]]:
    """The best round by simulated return, and the record of all. A later round may well be worse."""
    luck = int(random.integers(2**63))  # every round is scored on the episodes of this seed
    sampler = Sampler(basis, settings, random)
    basis = first_basis(basis, sampler, settings)
    trials, selection = Trials(basis, luck, random, sampler), Selection(basis.model, settings, sampler, random)
    samples, earlier = sampler.first(), None
    while True:
        fitted = fit(basis, samples, earlier, tolerance(basis, settings, sampler), settings.max_iterations)
        latest = Candidate(fitted, trials.play(fitted.value, settings.sample_size(basis)))
        best = selection.add(latest)
        bar.update()
        if selection.is_done:
            return replace(best, fit=calibrated(best.fit, best.trial.residuals)), selection.history
        samples, earlier = sampler.around(latest.trial, best.trial, settings.sample_size(basis)), best.fit.value
        if settings.grows:
            basis = grow(basis, samples, earlier, settings.max_features, tolerance(basis, settings, sampler))

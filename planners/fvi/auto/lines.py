"""A line of rounds that follow one recipe: sample, fit, score, grow."""

import copy
from dataclasses import replace

from factored_gym.planners.fvi.auto.fitting import Fit, fit, tolerance
from factored_gym.planners.fvi.auto.growth import grow
from factored_gym.planners.fvi.auto.methods.phases import phase_size
from factored_gym.planners.fvi.auto.pace import within_memory
from factored_gym.planners.fvi.auto.recipe import Recipe
from factored_gym.planners.fvi.auto.sampling import Sampler
from factored_gym.planners.fvi.auto.selection import Candidate, Selection
from factored_gym.planners.fvi.auto.settings import Settings
from factored_gym.planners.fvi.auto.trials import Trials
from factored_gym.planners.values.linear import Samples
from factored_gym.support.errors import MemoryLimitError


class Line:
    """Keeps its own pool of states, and its own basis as that grows."""

    def __init__(self, recipe: Recipe, sampler: Sampler, trials: Trials, selection: Selection) -> None:
        self.recipe, self.selection, self._trials, self._sampler = recipe, selection, trials, copy.copy(sampler)
        self.latest: Candidate | None = None
        self.latest_fit: Fit | None = None
        """It is there even if the time ran out before it was played."""

    def play_round(self, settings: Settings, leader: Candidate | None) -> Candidate:
        """The next round, which `selection` has then seen. The first one builds on `leader`, from another line."""
        latest, best = (leader, leader) if self.latest is None else (self.latest, self.selection.best)
        samples, earlier = self._samples(settings, latest, best), None
        if latest is not None and best is not None:
            earlier = (latest if self.recipe.solver == "policies" else best).fit.value
        if self.recipe.grows and self.latest is not None:
            basis, value = self.recipe.basis, self.selection.best.fit.value
            basis = grow(basis, samples[0], value, settings.max_features, tolerance(basis, settings, self._sampler))
            self.recipe = replace(self.recipe, basis=basis)
        basis = self.recipe.basis
        try:
            self.latest_fit = fit(self.recipe, samples, earlier, tolerance(basis, settings, self._sampler), settings)
        except MemoryLimitError:
            if basis.shares_weights:  # its states come in pairs, and are few already
                raise
            samples = [part.thinned(within_memory(settings, basis, len(part))) for part in samples]
            self.latest_fit = fit(self.recipe, samples, earlier, tolerance(basis, settings, self._sampler), settings)
        self.latest = Candidate(self.latest_fit, self._trials.play(self.latest_fit, settings.sample_size(basis)))
        self.selection.add(self.latest)
        return self.latest

    def _samples(self, settings: Settings, latest: Candidate | None, best: Candidate | None) -> list[Samples]:
        recipe, sampler, size = self.recipe, self._sampler, settings.sample_size(self.recipe.basis)
        if not recipe.is_fitted:
            return []
        if recipe.in_phases:  # the first fit must see every state at every step, or it cannot tell what to aim for
            size = phase_size(recipe.basis, recipe.averaged, size)
            return sampler.by_phase(self.latest.trial, size) if self.latest else [Samples.of(sampler.uniform(size))]
        if latest is None or best is None or settings.samples is not None:
            sample = sampler.first(size if recipe.basis.feature_tables or settings.effort < 1 else None)
        else:
            sample = sampler.around(latest.trial, best.trial, size)
        return [sampler.suited_to(recipe.basis, sample, size)]

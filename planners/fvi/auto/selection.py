"""Which round is the best so far, and whether another is worth its time."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from factored_gym.evaluation import Estimate
from factored_gym.model import FactoredMDP
from factored_gym.planners.fvi.auto.fitting import Fit
from factored_gym.planners.fvi.auto.sampling import Sampler
from factored_gym.planners.fvi.auto.settings import Settings
from factored_gym.planners.fvi.auto.trials import Trial, episode_length, random_return
from factored_gym.planners.fvi.auto.tuning import TUNING
from factored_gym.planners.linear import Samples
from factored_gym.planners.plan import Round


@dataclass(frozen=True)
class Candidate:
    """One round's fit, and how its policy played."""

    fit: Fit
    trial: Trial

    @property
    def converged(self) -> bool:
        """Whether the fit's iteration did."""
        return self.fit.run.status == "converged"

    @property
    def score(self) -> Estimate:
        """The simulated return."""
        return Estimate.of(self.trial.scores)

    @property
    def cautious_score(self) -> float:
        """The return, less what luck could have added."""
        return self.score.mean - TUNING.caution * self.score.stderr

    @property
    def work(self) -> float:
        """The round's multiplications. A sampled state is expanded to fit, and again to grow."""
        lookahead = self.fit.value.basis.lookahead
        n_expanded = self.fit.n_expanded + self.fit.n_samples + self.trial.n_steps
        per_state = TUNING.expansion_work * lookahead.height + lookahead.n_entries + lookahead.inference_work
        if lookahead.decision is not None:
            per_state += lookahead.decision.work
        return self.fit.work + n_expanded * per_state


class Selection:
    """Takes the rounds one by one. All were scored on the same episodes, so their differences are paired."""

    _best: Candidate
    _anchor: Candidate  # the last round that gained clearly, so that several small gains add up

    def __init__(self, model: FactoredMDP, settings: Settings, sampler: Sampler, random: np.random.Generator) -> None:
        self._model, self._settings, self._sampler, self._random = model, settings, sampler, random
        self._top_score, self._patience, self._work = -np.inf, TUNING.patience, list[float]()
        self.history: list[Round] = []

    def add(self, latest: Candidate) -> Candidate:
        """Returns the best round so far."""
        fit = latest.fit
        if not self.history:
            self._best = self._anchor = latest
            is_exact = self._sampler.is_complete and fit.value.basis.is_table and fit.run.blend in (1, None)
            self._patience = 0 if self._settings.samples is not None or is_exact else TUNING.patience
        else:
            self._patience = self._patience_after(latest)
            self._anchor = latest if self._patience == TUNING.patience else self._anchor
            self._best = latest if self._is_better(latest) else self._best
        self._work.append(latest.work)
        steps = episode_length(self._model) if self._model.criterion == "average" else 1
        score = Estimate.of(latest.trial.scores / steps)
        self.history.append(Round(len(fit.value.basis), fit.n_samples, len(fit.run.residuals), fit.run.blend, score))
        return self._best

    @property
    def is_done(self) -> bool:
        """Whether to stop: patience, the rounds or the budget of work have run out."""
        if self._settings.rounds is not None:
            return len(self.history) >= self._settings.rounds
        is_affordable = sum(self._work) + self._work[-1] < TUNING.work_budget or len(self.history) == 1
        return self._patience <= 0 or len(self.history) >= TUNING.most_rounds or not is_affordable

    def _patience_after(self, latest: Candidate) -> int:
        gain, is_complete = Estimate.of(latest.trial.scores - self._anchor.trial.scores), self._sampler.is_complete
        lead = self._anchor.score.mean - self._random_return
        noticeable = TUNING.noticeable_gain * min(lead, self._model.network.reward_scale * self._steps_that_count)
        # With every state in the sample, nothing is left to discover once two rounds agree on what to do.
        if is_complete and not self._sampler.is_hard_to_reach and self._regret_of_anchor(latest) < noticeable:
            return 0
        if gain.mean > max(TUNING.caution * gain.stderr, noticeable):
            return TUNING.patience
        # A round that did worse has shown where to sample; one that did the same suggests a plateau.
        is_level = abs(gain.mean) + gain.stderr < TUNING.level_gains * noticeable
        return self._patience - (2 if is_level and not is_complete else 1)

    def _regret_of_anchor(self, latest: Candidate) -> float:
        """What the anchor's policy loses in an episode, judged by the latest Q: far less noisy than returns."""
        visited, earlier = Samples.of(latest.trial.visited), self._anchor.fit.value
        value, chosen = latest.fit.value, earlier.actions(visited.states, 0)
        q = value.q(visited.states, 0)
        losses = q.greedy(0)[1] - q.of(chosen)
        return float(np.average(losses, weights=visited.counts)) * self._steps_that_count

    def _is_better(self, latest: Candidate) -> bool:
        if latest.converged != self._best.converged:
            return latest.converged
        noise = Estimate.of(latest.trial.scores - self._best.trial.scores).stderr
        self._top_score = max(self._best.cautious_score, self._top_score)
        return latest.cautious_score >= self._top_score - self._sampler.is_complete * TUNING.tie_margin * noise

    @cached_property
    def _steps_that_count(self) -> float:
        return float(np.sum(self._model.discount ** np.arange(episode_length(self._model))))

    @cached_property
    def _random_return(self) -> float:
        return random_return(self._model, self._random)

"""Which round is the best so far, and whether another is worth its time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from factored_gym.evaluation import Estimate
from factored_gym.planners.diagnosis.returns import episode_length
from factored_gym.planners.fvi.auto.fitting import Fit
from factored_gym.planners.fvi.auto.recipe import Recipe
from factored_gym.planners.fvi.auto.sampling import Sampler
from factored_gym.planners.fvi.auto.settings import Settings
from factored_gym.planners.fvi.auto.trials import Trial
from factored_gym.planners.fvi.auto.tuning import TUNING
from factored_gym.planners.lookahead import LinearLookahead
from factored_gym.planners.plan.records import Round
from factored_gym.planners.values.linear import Samples
from factored_gym.support.arrays import Floats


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
        n_expanded = self.fit.n_expanded + self.fit.n_samples + self.trial.n_steps
        return self.fit.work + n_expanded * self.fit.value.basis.work_per_state() + self.trial.length * TUNING.step_work

    @property
    def is_close(self) -> bool:
        """Whether the Bellman residuals are small beside the luck in a return.

        A poor policy's own states may fit well, so those that other actions lead to count too.
        """
        value = self.fit.value
        model = value.model
        tracker = self.trial.tracker
        luck = tracker.returns.std() + TUNING.tolerance * model.network.reward_scale
        most = TUNING.close_fit * luck / tracker.steps_that_count**0.5 if tracker.steps_that_count else np.inf
        if tracker.residual_spread > most or tracker.overestimates.std() > TUNING.close_fit * luck:
            return False
        states, steps = self.trial.alternatives, self.trial.steps[1]
        t = min(int(np.median(steps)), model.horizon - 1) if model.horizon and len(steps) else 0
        states = states[:, steps == t] if model.horizon else states
        states = states[:, :: 1 + states.shape[1] // TUNING.fewest_samples].astype(np.int64)
        states = states[:, ~model.network.is_final(states, t)]
        return not states.size or bool(
            np.std(LinearLookahead(value).greedy(states, t)[1] - value.values(states, t)) <= most
        )

    def per_step(self, amount: float) -> float:
        """A return as the user reads it: under the average criterion, for one step."""
        return amount / self.trial.length if self.fit.value.model.criterion == "average" else amount

    @property
    def record(self) -> Round:
        """What the plan keeps of it."""
        fit, score = self.fit, Estimate.of(self.trial.scores * self.per_step(1))
        recipe, run = fit.recipe, fit.run
        return Round(len(recipe.basis), fit.n_samples, len(run.residuals), run.blend, score, recipe.name)


class Selection:
    """Takes the rounds one by one. All were scored on the same episodes, so their differences are paired."""

    best: Candidate
    _anchor: Candidate  # the last round that gained clearly, so that several small gains add up

    def __init__(
        self, recipe: Recipe, settings: Settings, sampler: Sampler, random_return: Callable[[], float]
    ) -> None:
        self._model, self._sampler, self._random_return = recipe.basis.model, sampler, random_return
        self._top_score, self._patience, self._bests = -np.inf, TUNING.patience, list[Floats]()
        self._most_rounds = TUNING.shared_rounds if recipe.basis.shares_weights else TUNING.most_rounds
        if settings.samples is not None or not recipe.is_fitted:
            self._most_rounds = 1
        self.is_exact = False
        """Whether its values are optimal."""

    def add(self, latest: Candidate) -> None:
        """Take note of a round."""
        fit = latest.fit
        if not self._bests:
            self.best = self._anchor = latest
            is_whole = self._sampler.is_complete and fit.value.basis.is_table and fit.recipe.is_fitted
            is_whole = is_whole and fit.value.basis.lookahead.options.method != "search"  # which may miss the best
            self.is_exact = is_whole and fit.run.blend in (1, None) and fit.claims.discount == self._model.discount
        else:
            self._patience = self._patience_after(latest)
            self._anchor = latest if self._patience == TUNING.patience else self._anchor
            self.best = latest if self._is_better(latest) else self.best
        self._bests.append(self.best.trial.scores)

    @property
    def is_on_probation(self) -> bool:
        """Whether it has had too few rounds to be compared with other lines."""
        return len(self._bests) < TUNING.probation

    @property
    def rank(self) -> tuple[bool, float]:
        """What lines are compared by."""
        return self.best.converged, self.best.cautious_score

    def may_gain_on(self, leader: Candidate) -> bool:
        """Whether it has patience left, and a few times its latest gain would bring it level with that round."""
        if not self._has_patience or self.is_on_probation:
            return self._has_patience
        gap, gain = (
            Estimate.of(leader.trial.scores - self.best.trial.scores),
            np.mean(self._bests[-1] - self._bests[-2]),
        )
        return not leader.converged or gap.mean - TUNING.caution * gap.stderr <= TUNING.catching_up * max(
            float(gain), 0
        )

    def gain_when_cut(self) -> float | None:
        """The last round's gain, if that was large and more rounds were wanted."""
        if len(self._bests) <= TUNING.probation or self._patience < TUNING.patience:
            return None  # the first gains are always large: they come from sampling where a policy goes
        gain = Estimate.of(self._bests[-1] - self._bests[-2])
        least = TUNING.alarming_gain * (self.best.score.mean - self._random_return())
        return self.best.per_step(gain.mean) if gain.mean - TUNING.caution * gain.stderr > max(least, 0) else None

    @property
    def _has_patience(self) -> bool:
        return self._patience > 0 and len(self._bests) < self._most_rounds and not self.is_exact

    def renew(self) -> None:
        """Start counting afresh, for rounds that will get more effort."""
        if self._most_rounds > 1:
            self._patience, self._most_rounds = TUNING.patience, len(self._bests) + TUNING.most_rounds

    def give_up(self) -> None:
        """No more rounds."""
        self._patience = 0

    def _patience_after(self, latest: Candidate) -> int:
        gain, is_complete = Estimate.of(latest.trial.scores - self._anchor.trial.scores), self._sampler.is_complete
        lead = self._anchor.score.mean - self._random_return()
        noticeable = TUNING.noticeable_gain * min(lead, self._model.network.reward_scale * self._steps_that_count)
        if latest.fit.recipe.solver == "policies":  # where costs pile up, any policy is far ahead of the random one
            noticeable = min(noticeable, TUNING.noticeable_gain * abs(self._anchor.score.mean))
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
        chosen = LinearLookahead(earlier).actions(visited.states, 0)
        q = LinearLookahead(latest.fit.value).q(visited.states, 0)
        losses = q.greedy(0)[1] - q.of(chosen)
        return float(np.average(losses, weights=visited.counts)) * self._steps_that_count

    def _is_better(self, latest: Candidate) -> bool:
        if latest.converged != self.best.converged:
            return latest.converged
        noise = Estimate.of(latest.trial.scores - self.best.trial.scores).stderr
        self._top_score = max(self.best.cautious_score, self._top_score)
        margin = self._sampler.is_complete * TUNING.tie_margin
        margin = TUNING.shared_tie_margin if latest.fit.recipe.basis.shares_weights else margin
        return latest.cautious_score >= self._top_score - margin * noise

    @cached_property
    def _steps_that_count(self) -> float:
        return float(np.sum(self._model.discount ** np.arange(episode_length(self._model))))

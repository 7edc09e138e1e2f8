"""The default planner's outer loop: fit, simulate, sample where the policy went, grow the basis, repeat."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from factored_gym.arrays import Floats, Ints
from factored_gym.estimates import Estimate
from factored_gym.planners.backup import SampledBackup
from factored_gym.planners.basis import Basis
from factored_gym.planners.basis_choice import make_basis
from factored_gym.planners.first_sample import FirstSample, first_sample
from factored_gym.planners.growth import grow
from factored_gym.planners.iteration import Run, backward_pass, iterate_safeguarded
from factored_gym.planners.linear_value import LinearValue
from factored_gym.planners.plan import Round
from factored_gym.planners.regression import Regression, indicators_of
from factored_gym.planners.rollouts import Trial, episode_length, random_return, try_out
from factored_gym.planners.samples import Samples, all_states, compact
from factored_gym.planners.threads import map_blocks

# A sample's shares: states from earlier rounds, newly visited ones, and their alternatives.
_EARLIER, _VISITED, _ALTERNATIVE = 0.35, 0.5, 0.15
_MOST_ROUNDS, _PATIENCE = 20, 4
# A gain counts if it is more than this share of the best plan's lead over acting at random.
_NOTICEABLE = 0.003
# Counted in arithmetic, not seconds, so that a seed gives the same plan on a slow machine.
_WORK_BUDGET = 2.2e10


@dataclass(frozen=True)
class Settings:
    n_samples: int | None
    samples: Ints | None
    rounds: int | None
    max_features: int
    grows: bool
    chooses_basis: bool
    tol: float | None
    max_iterations: int


@dataclass(frozen=True)
class Candidate:
    value: LinearValue
    run: Run
    trial: Trial
    n_samples: int

    @property
    def converged(self) -> bool:
        return self.run.status == "converged"

    @property
    def score(self) -> float:
        return float(self.trial.scores.mean())

    @property
    def cautious_score(self) -> float:
        """A rough early fit has a noisy score, and must not win by luck."""
        return self.score - 1.5 * Estimate.of(self.trial.scores).stderr


class Rounds:
    """Runs the rounds for one model. They are not monotone, so the best by simulated return is kept."""

    def __init__(self, basis: Basis, settings: Settings, random: np.random.Generator) -> None:
        self._model, self._settings, self._random = basis.model, settings, random
        self._luck = int(random.integers(2**63))
        self._top_score = -np.inf
        self._work: list[float] = []
        self.history: list[Round] = []
        given = settings.samples
        first = first_sample(basis, self._sample_size(basis), random) if given is None else FirstSample(given)
        self._broad, self._complete = first.states, first.complete
        # Distant goals make for faint values, so such models get a table if it fits, and a finer tolerance.
        self._is_delicate = first.is_hard_to_reach
        if settings.chooses_basis and first.is_hard_to_reach and self._model.n_states <= settings.max_features:
            basis, self._broad = make_basis(self._model, "full"), compact(self._model, all_states(self._model))
        elif settings.chooses_basis:
            basis = _seen_part(basis, Samples.of(self._broad))
        self._first_basis = basis
        affordable = 7_000_000 // (episode_length(basis.model) * basis._lookahead.height)
        self._scored_episodes = int(np.clip(affordable, 128, 512))

    def run(self, bar: Any) -> Candidate:
        settings, pool, samples = self._settings, self._broad, Samples.of(self._broad, self._complete)
        basis = self._first_basis
        best = latest = anchor = self._fit(basis, samples, None)
        patience = 0 if settings.samples is not None or self._is_exact(best) else _PATIENCE
        bar.update()
        while self._goes_on(patience):
            pool, samples = self._resample(pool, latest, best)
            if settings.grows and len(basis) < settings.max_features:
                most = min(max(50, len(basis) // 2), settings.max_features - len(basis))
                basis = grow(basis, samples, self._targets(best.value, samples), most, self._tolerance(basis))
            latest = self._fit(basis, samples, best.value)
            patience = self._patience_after(latest, anchor, patience)
            anchor = latest if patience == _PATIENCE else anchor
            best = self._better(latest, best)
            bar.update()
        return replace(best, value=_calibrated(best))

    def _goes_on(self, patience: int) -> bool:
        if self._settings.rounds is not None:
            return len(self.history) < self._settings.rounds
        affordable = sum(self._work) + self._work[-1] < _WORK_BUDGET or len(self.history) == 1
        return patience > 0 and len(self.history) < _MOST_ROUNDS and affordable

    def _patience_after(self, latest: Candidate, anchor: Candidate, patience: int) -> int:
        """`anchor` is the last round that gained clearly, so that several small gains add up."""
        gain = Estimate.of(latest.trial.scores - anchor.trial.scores)
        lead = min(anchor.score - self._random_return, self._model._simulator.reward_scale * self._steps_that_count)
        # With every state in the sample, nothing is left to discover once two rounds agree on what to do.
        if self._complete and not self._is_delicate and self._regret(anchor, latest) < _NOTICEABLE * lead:
            return 0
        if gain.mean > max(1.5 * gain.stderr, _NOTICEABLE * lead):
            return _PATIENCE
        # A round that did worse has shown where to sample; one that did the same suggests a plateau.
        is_level = abs(gain.mean) + gain.stderr < 3 * _NOTICEABLE * lead
        return patience - (2 if is_level and not self._complete else 1)

    def _regret(self, earlier: Candidate, latest: Candidate) -> float:
        """What the earlier policy loses in an episode, judged by the latest Q: far less noisy than returns."""
        states = Samples.of(latest.trial.visited)
        q = latest.value.q_of_choices(states.states, 0)
        chosen = earlier.value.best(earlier.value.q_of_choices(states.states, 0))
        losses = q.max(axis=0) - q[chosen, np.arange(len(states))]
        return float(np.average(losses, weights=states.counts)) * self._steps_that_count

    def _better(self, latest: Candidate, best: Candidate) -> Candidate:
        """The latest has seen more, so with all states sampled it wins a near tie."""
        if latest.converged != best.converged:
            return latest if latest.converged else best
        margin = Estimate.of(latest.trial.scores - best.trial.scores).stderr
        self._top_score = max(best.cautious_score, self._top_score)
        return latest if latest.cautious_score >= self._top_score - self._complete * margin / 2 else best

    @cached_property
    def _random_return(self) -> float:
        return random_return(self._model, 32, self._random)

    def _is_exact(self, candidate: Candidate) -> bool:
        return self._complete and candidate.value.basis._is_table and candidate.run.blend in (1, None)

    def _tolerance(self, basis: Basis) -> float:
        """Beyond it, more iterations would only polish the error of the approximation; a table has none."""
        share = 2e-3 * max(1 - self._model.discount, 1 / (self._model.horizon or np.inf))
        share = 1e-10 if basis._is_table else share / 100 if self._is_delicate else share
        return self._settings.tol or share * self._model._simulator.reward_scale

    @cached_property
    def _steps_that_count(self) -> float:
        return float(np.sum(self._model.discount ** np.arange(episode_length(self._model))))

    def _sample_size(self, basis: Basis) -> int:
        return self._settings.n_samples or int(np.clip(20 * len(basis), 10_000, max(20_000, 10 * len(basis))))

    def _resample(self, pool: Ints, latest: Candidate, best: Candidate) -> tuple[Ints, Samples]:
        n = self._sample_size(latest.value.basis)

        def some(states: Ints, share: float) -> Ints:
            count = max(1, int(share * n))
            return states[:, self._random.choice(states.shape[1], count, replace=count > states.shape[1])]

        earlier = Samples.of(pool).states
        if earlier.shape[1] > _EARLIER * n:
            earlier = some(earlier, _EARLIER)
        # A round that went wrong shows where the values mislead; the best one shows where they matter.
        trials = latest.trial, best.trial
        visited = [some(trial.visited, _VISITED / 2) for trial in trials]
        pool = np.hstack([earlier, *visited, *(some(trial.alternatives, _ALTERNATIVE / 2) for trial in trials)])
        return pool, Samples.of(np.hstack([pool, self._broad]) if self._complete else pool, self._complete)

    def _fit(self, basis: Basis, samples: Samples, earlier: LinearValue | None) -> Candidate:
        model, settings = self._model, self._settings
        regression, backup = Regression(basis, samples), SampledBackup(basis, samples.states)
        if model.horizon is not None:
            run = backward_pass(backup, regression, model, len(basis), clip=True)
        else:
            start = np.zeros(len(basis)) if earlier is None else regression(earlier.values(samples.states, 0))
            run = iterate_safeguarded(backup, regression, start, self._tolerance(basis), settings.max_iterations)
        iterating = backup.cost * len(run.residuals)
        del regression, backup  # the largest arrays of a round
        value = LinearValue(basis, run.weights)
        exploring = max(16, int(0.4 * self._sample_size(basis)) // episode_length(model))
        unscored = 0 if self._complete else exploring
        trial = try_out(value, self._scored_episodes, unscored, exploring, self._luck, self._random, self._broad)
        expanded = 2 * len(samples) + (self._scored_episodes + unscored + exploring) * episode_length(model)
        expanding = expanded * (5 * basis._lookahead.height + len(basis._lookahead.entry_terms))
        self._work.append(iterating + expanding + len(basis) ** 2 * len(samples) / 30)
        self.history.append(Round(len(basis), len(samples), len(run.residuals), run.blend, Estimate.of(trial.scores)))
        return Candidate(value, run, trial, len(samples))

    def _targets(self, value: LinearValue, samples: Samples) -> Floats:
        """Backed-up values (n, steps): with a horizon, for an early and a late step."""
        lookahead, horizon = value.basis._lookahead, self._model.horizon or 1
        weighed = [lookahead.weigh(value.following(t)) for t in sorted({0, 2 * horizon // 3})]

        def of_block(block: slice) -> Floats:
            expansion = lookahead.expand(samples.states[:, block])
            return np.transpose([lookahead.best_q(expansion, own) for own in weighed])

        return np.vstack(map_blocks(of_block, lookahead.blocks(len(samples))))


def _seen_part(basis: Basis, samples: Samples) -> Basis:
    """Drops the interactions that no sampled state shows; growth brings back those that turn up later."""
    seen = np.asarray(indicators_of(basis, samples).any(axis=1))
    if seen.all():
        return basis
    return Basis(
        basis.model,
        [own for own, kept in zip(basis._conjunctions, seen, strict=True) if kept or len(own) < 2],
    )


def _calibrated(candidate: Candidate) -> LinearValue:
    """Adds the constant that makes the Bellman residual zero on average where the policy goes."""
    value, residuals = candidate.value, candidate.trial.residuals
    model, constant = value.model, value.basis._constant
    if constant is None or model._simulator.has_terminals or not candidate.converged:
        return value
    if model.horizon is None:
        mean = np.average(residuals, weights=model.discount ** np.arange(len(residuals)))
        return LinearValue(value.basis, value.weights + constant * mean / (1 - model.discount))
    shifts = np.zeros(model.horizon + 1)
    for t in reversed(range(model.horizon)):
        shifts[t] = residuals[t] + model.discount * shifts[t + 1]
    return LinearValue(value.basis, value.weights + np.outer(shifts[:-1], constant))

"""The default planner's outer loop. Lines of rounds, each with its own recipe, compete for a budget of work."""

import math
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache, partial

import numpy as np

from factored_gym.planners.diagnosis import Diagnosis, are_faithful, diagnose
from factored_gym.planners.diagnosis.returns import ReturnTracker
from factored_gym.planners.fvi.auto.fitting import Fit, myopic_fit
from factored_gym.planners.fvi.auto.lines import Line
from factored_gym.planners.fvi.auto.pace import within_time
from factored_gym.planners.fvi.auto.recipe import Recipe
from factored_gym.planners.fvi.auto.recipes import Repertoire
from factored_gym.planners.fvi.auto.sampling import Sampler
from factored_gym.planners.fvi.auto.selection import Candidate, Selection
from factored_gym.planners.fvi.auto.settings import Settings
from factored_gym.planners.fvi.auto.trials import Trials, random_return
from factored_gym.planners.fvi.auto.tuning import TUNING
from factored_gym.planners.lookahead import LinearLookahead
from factored_gym.planners.plan.records import Round
from factored_gym.planners.values.linear import Basis
from factored_gym.support.deadline import OutOfTimeError, current_deadline, time_limit
from factored_gym.support.errors import MemoryLimitError
from factored_gym.support.progress import ProgressBar

_MORE_TIME = "Give it more time."


@dataclass(frozen=True)
class Outcome:
    """The fit that is kept, the record of all rounds, the verdict if one was asked for, and the fit's score."""

    fit: Fit
    history: list[Round]
    diagnosis: Diagnosis | None
    score: float = 0.0
    is_close: bool = False
    """Whether so little Bellman residual is left that other values could hardly play better."""


def plan_in_rounds(basis: Basis, settings: Settings, random: np.random.Generator, bar: ProgressBar) -> Outcome:
    """The best round by simulated return. A later round may well be worse."""
    contest = _Contest(basis, settings, random, bar)
    with suppress(OutOfTimeError):
        contest.run()
    current_deadline().keep(0)
    return contest.outcome()


class _Contest:
    def __init__(self, basis: Basis, settings: Settings, random: np.random.Generator, bar: ProgressBar) -> None:
        self._basis, self._settings, self._random, self._bar = basis, settings, random, bar
        self._scoring_seed = int(random.integers(2**63))  # every round is scored on the episodes of this seed
        self._random_return = cache(partial(random_return, basis.model, random))
        self._lines, self._history, self._work = list[Line](), list[Round](), 0.0
        self._budget = settings.budget_share * TUNING.work_budget if settings.time_limit is None else math.inf
        self._played: list[tuple[float, ReturnTracker]] = []
        self._verdicts: list[tuple[Candidate, Diagnosis]] = []

    def run(self) -> None:
        self._settings, self._basis = within_time(self._settings, self._basis)
        settings = self._settings
        self._sampler = Sampler(self._basis, settings, self._random)
        repertoire = Repertoire(self._basis, self._sampler, settings)
        first = repertoire.first()
        self._trials = Trials(first[-1].basis, self._scoring_seed, self._random, self._sampler, min(settings.effort, 1))
        self._play(first)
        if settings.rounds is not None or self._leader.selection.is_exact:
            return
        if not self._needs_no_rival():
            self._play(repertoire.rivals())
        if settings.diagnoses and not self._verdict().trusted:
            self._budget = max(self._budget, self._work + TUNING.trouble_share * self._budget)
            self._play(repertoire.in_trouble())
        while settings.time_limit is not None and settings.is_last_stage and self._settings.effort < TUNING.most_effort:
            self._settings = replace(self._settings, effort=2 * self._settings.effort)
            self._leader.selection.renew()
            self._play(repertoire.in_trouble())

    def _needs_no_rival(self) -> bool:
        """Whether shared weights have left next to nothing to fit. With a time limit, there is time to make sure."""
        unexplained = self._leader.selection.best.fit.unexplained
        return unexplained is not None and unexplained < TUNING.close_fit and self._settings.time_limit is None

    def outcome(self) -> Outcome:
        if not self._history:
            fits = [line.latest_fit for line in self._lines if line.latest_fit]
            result = "its fit was never played" if fits else "the plan only takes the best paid action"
            verdict = Diagnosis((f"The time ran out within the first round, so {result}.",), _MORE_TIME)
            return Outcome(fits[0] if fits else myopic_fit(self._basis.model), [], verdict)
        best = self._leader.selection.best
        fit = replace(best.fit, value=best.trial.tracker.calibrated(best.fit.value)) if best.converged else best.fit
        with time_limit(None):  # it takes a moment, even if none is left
            is_close = self._leader.selection.is_exact or best.is_close
        return Outcome(fit, self._history, self._final_diagnosis(), best.record.score.mean, is_close)

    def _final_diagnosis(self) -> Diagnosis | None:
        if not self._settings.diagnoses:
            return None
        if self._leader.selection.is_exact:
            return Diagnosis()
        try:
            verdict = self._verdict()
        except OutOfTimeError:
            return Diagnosis(("The time ran out before the plan was checked.",), _MORE_TIME)
        if self._settings.rounds is None and (gain := self._leader.selection.gain_when_cut()) is not None:
            reason = f"Its budget ran out while the return was still rising: the last round gained {gain:.4g}."
            return replace(verdict, reasons=(*verdict.reasons, reason), advice=verdict.advice or _MORE_TIME)
        return verdict

    def _play(self, recipes: Iterable[Recipe]) -> None:
        """Start a line for each new recipe, and play until every line has run out of patience, or the budget has."""
        for recipe in recipes:
            if all(line.recipe.name != recipe.name for line in self._lines):
                selection = Selection(recipe, self._settings, self._sampler, self._random_return)
                self._lines.append(Line(recipe, self._sampler, self._trials, selection))
        while (line := self._next_line()) is not None:
            leader, settings = self._leader if self._history else None, self._settings
            if leader not in (None, line):  # a challenger whose fit will not settle must not use up more than is left
                settings = replace(settings, most_work=max(self._budget - self._work, TUNING.least_challenge))
            try:
                latest = line.play_round(settings, leader.selection.best if leader else None)
            except MemoryLimitError:
                if leader is None:
                    raise
                line.selection.give_up()
                continue
            self._history.append(latest.record)
            self._work += latest.work
            self._played.append((latest.score.mean, latest.trial.tracker))
            self._bar.update()
            current_deadline().keep(self._leader.selection.best.trial.seconds * TUNING.checking_time)

    def _next_line(self) -> Line | None:
        """Each line in turn gets its first rounds. After that the best one goes on that has patience and a chance."""
        if not self._history:
            return self._lines[0]
        if self._settings.rounds is not None:  # a warm start is played before them, and is none of them
            return self._lines[-1] if len(self._history) < self._settings.rounds + len(self._lines) - 1 else None
        lines = [line for line in self._lines if line.selection.may_gain_on(self._leader.selection.best)]
        lines = [line for line in lines if self._can_afford(line)]
        untried = [line for line in lines if line.selection.is_on_probation]
        return untried[0] if untried else max(lines, key=lambda line: line.selection.rank, default=None)

    def _can_afford(self, line: Line) -> bool:
        if line.latest is None:
            return self._work < self._budget
        is_first_fit = line is self._leader and line.selection.is_on_probation  # to a sample that no policy chose
        return is_first_fit or self._work + line.latest.work < self._budget

    @property
    def _leader(self) -> Line:
        return max((line for line in self._lines if line.latest), key=lambda line: line.selection.rank)

    def _verdict(self) -> Diagnosis:
        """For the best round, on episodes of their own."""
        best = self._leader.selection.best
        verdict = self._verdict_on(best)
        fitted = [line.selection for line in self._lines if line.latest and line.recipe.solver != "given"]
        if best.fit.recipe.solver == "given" and verdict.trusted and fitted:
            # Values that were fitted elsewhere promise nothing here. They stand or fall with the best fit.
            rival = self._verdict_on(max(fitted, key=lambda selection: selection.rank).best)
            if not rival.trusted:
                reason = "No round played better than the warm start, and the best of them is not trusted."
                return replace(verdict, reasons=(reason,), advice=rival.advice)
        return verdict

    def _verdict_on(self, candidate: Candidate) -> Diagnosis:
        if all(judged is not candidate for judged, _ in self._verdicts):
            random = np.random.default_rng([self._scoring_seed, len(self._verdicts) + 1])
            claims = replace(candidate.fit.claims, is_vouched_for=self._is_vouched_for(candidate))
            self._verdicts.append((candidate, diagnose(LinearLookahead(candidate.fit.value), claims, random)))
        return next(verdict for judged, verdict in self._verdicts if judged is candidate)

    def _is_vouched_for(self, best: Candidate) -> bool:
        """A round can play well on values that are far off, as when a blend below 1 has shrunk them."""
        if len(self._played) == 1:
            return False
        lead = best.score.mean - self._random_return()
        least = best.score.mean - TUNING.vouching_margin * lead
        peers = [each for score, each in self._played if score >= least and each is not best.trial.tracker]
        return lead > 0 and any(are_faithful(tracker, lead) for tracker in peers)

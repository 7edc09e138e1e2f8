"""Keeps requirements with any planner, by Lagrange multipliers and column generation (Dantzig and Wolfe, 1960).

Each *probe* plans for the model at some prices, and is then played. A small linear program finds the best mixture of
the probes so far that is within the limits, and its duals are the next probe's multipliers.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from factored_gym.evaluation import Estimate
from factored_gym.model import FactoredMDP, Requirement
from factored_gym.model.limits import limits_of
from factored_gym.model.pricing import paying_only, priced
from factored_gym.planners.diagnosis import Diagnosis
from factored_gym.planners.improvement import episodes_within
from factored_gym.planners.lookahead.kinds import for_model
from factored_gym.planners.plan import Plan
from factored_gym.planners.plan.records import Priced, Pricing
from factored_gym.planners.requirements.estimation import Sample, sample_of
from factored_gym.planners.requirements.results import impossible, prices_of, results_of
from factored_gym.policies import PolicyLike
from factored_gym.simulation import effective_horizon
from factored_gym.support.arrays import Bools, Floats
from factored_gym.support.deadline import OutOfTimeError, current_deadline, share_of_time

_PROBES = 6  # two or three find the multipliers' size, and each further one about halves the gap between them
_GROWTH = 4.0  # of a multiplier, while no mixture keeps its limit
_PLAYING = 1 / 60  # of the budget, for one pass over a probe's episodes. The final checks get twice as much
_KEPT_BACK = 0.2  # of the time, for those checks
_BREAKING = 1e6  # the cost of breaking a limit by as much as any probe does, in what the best probe gains
_TAIL = 1e-4  # an episode is cut where the discount has fallen to this
_SURE = 3  # standard errors

Planning = Callable[[FactoredMDP, Plan | None, float], Plan]
"""(a model without requirements, a warm start, the share of the usual budget) -> a plan."""


class _Probe(NamedTuple):
    multipliers: Floats
    plan: Plan
    sample: Sample


class _Mixture(NamedTuple):
    plan: Plan
    multipliers: Floats
    sample: Sample
    controls: list[Plan]


class MultiplierSearch:
    """One search, within `seconds` that are counted, or within the time limit."""

    def __init__(self, model: FactoredMDP, planning: Planning, seconds: float, random: np.random.Generator) -> None:
        self._model = model
        self._planning = planning
        self._seconds = seconds if current_deadline().seconds is None else current_deadline().left
        self._seed = int(random.integers(2**62))
        self._limits = limits_of(model)
        self._allowances = np.array([limit.allowance for limit in self._limits])
        self._probes: list[_Probe] = []  # the latest first, which wins ties
        # At first a measure's whole range costs as much as the reward's.
        scales = [paying_only(model, limit.requirement.measure).network.reward_scale for limit in self._limits]
        self._highest = model.network.reward_scale / np.array(scales)

    def plan(self, baseline: PolicyLike | None) -> Plan:
        """The best mixture, checked on fresh episodes. Raises PlanningError if none keeps the limits."""
        multipliers = self._highest
        with suppress(OutOfTimeError), share_of_time(1 - _KEPT_BACK):
            for left in range(_PROBES, 0, -1):
                self._probe(multipliers, left)
                _, multipliers, is_short = self._best_mixture(self._allowances)
                self._highest = np.where(is_short, _GROWTH * self._highest, self._highest)
                multipliers = np.where(is_short, self._highest, multipliers)
                if current_deadline().is_interrupted:
                    break
        if not self._probes:
            raise OutOfTimeError
        self._refuse_if_out_of_reach()
        return self._checked(baseline)

    def _probe(self, multipliers: Floats, n_left: int) -> None:
        """Plan from the probe whose multipliers are nearest."""
        near = sorted(self._probes, key=lambda probe: np.abs(probe.multipliers - multipliers).sum())
        model = priced(self._model, prices_of(self._limits, multipliers))
        playing = 2 * _PLAYING * _PROBES / (1 - _KEPT_BACK)
        with share_of_time((1 - playing) / n_left):
            plan = self._planning(model, near[0].plan if near else None, (1 - _KEPT_BACK) * (1 - playing) / _PROBES)
        others = [probe.plan for probe in near if (probe.multipliers != multipliers).any()]
        sample = self._sample(plan.policy, [plan, *others[:1]], _PLAYING, self._seed)
        self._probes.insert(0, _Probe(multipliers, plan, sample))

    def _sample(self, policy: PolicyLike, controls: list[Plan], share: float, seed: int) -> Sample:
        """Episodes that are cut early would miss part of a measure, so only their number follows the budget."""
        model = self._model
        first = self._probes[-1].plan if self._probes else controls[0]
        episodes = episodes_within(first.lookahead, share * self._seconds / 2)
        if model.criterion != "average":
            episodes = episodes._replace(length=model.horizon or effective_horizon(model.discount, _TAIL))
        return sample_of(policy, model, [plan.lookahead for plan in controls], episodes, seed)

    def _usages(self, sample: Sample) -> Floats:
        return np.array([limit.usage(sample.means) for limit in self._limits])

    def _best_mixture(self, allowances: Floats) -> tuple[Floats, Floats, Bools]:
        """Each probe's chance, the multipliers, and which limits the mixture breaks, since none keeps them."""
        from scipy.optimize import linprog  # slow to import

        n, n_limits = len(self._probes), len(self._limits)
        returns = np.array([probe.sample.returns.mean() for probe in self._probes])
        excess = np.transpose([self._usages(probe.sample) - allowances for probe in self._probes])
        unit = float(np.ptp(returns)) or 1.0
        units = np.where(excess.any(axis=1), np.abs(excess).max(axis=1), 1)
        costs = np.append((returns.max() - returns) / unit, np.full(n_limits, _BREAKING))
        rows = np.hstack([excess / units[:, None], -np.eye(n_limits)])
        result = linprog(costs, rows, np.zeros(n_limits), np.append(np.ones(n), np.zeros(n_limits))[None], [1])
        chances, is_short = result.x[:n], result.x[n:] > 1 / _BREAKING
        multipliers = np.maximum(-result.ineqlin.marginals, 0) * unit / units
        mixed = np.array([probe.multipliers for probe, chance in zip(self._probes, chances, strict=True) if chance > 0])
        if len(mixed) > 1:  # noise can put the duals outside the probes that they lie between
            multipliers = np.clip(multipliers, mixed.min(axis=0), mixed.max(axis=0))
        return chances, multipliers, is_short

    def _refuse_if_out_of_reach(self) -> None:
        for number in np.flatnonzero(self._best_mixture(self._allowances)[2]).tolist():
            limit = self._limits[number]
            levels = (probe.sample.level(limit.requirement) for probe in self._probes)
            best = min(levels, key=lambda level: limit.sign * level.mean)
            is_kept_alone = limit.sign * (best.mean - limit.bound) <= 0
            if is_kept_alone or limit.sign * (best.mean - limit.bound) > _SURE * best.stderr:
                raise impossible(limit, best.mean, self._limits if is_kept_alone else (), is_proved=False)

    def _checked(self, baseline: PolicyLike | None) -> Plan:
        """A draw in each step is not quite one for each episode, so the mixture is played, corrected and replayed."""
        mixture = self._mixture(self._allowances)
        try:
            played = self._sample(mixture.plan.policy, mixture.controls, 2 * _PLAYING, self._seed + 1)
            mixture = self._mixture(self._allowances - self._usages(played) + self._usages(mixture.sample))
            play = partial(self._sample, controls=mixture.controls, share=2 * _PLAYING, seed=self._seed + 2)
            sample, rule = play(mixture.plan.policy), None if baseline is None else play(baseline)
        except OutOfTimeError:
            return self._reported(mixture, ["The time ran out before the plan was checked on fresh episodes."])
        broken = self._broken(sample)
        reasons = [f"On fresh episodes it breaks '{each}': the level is {sample.level(each)}." for each in broken]
        lead = None if rule is None else Estimate.of(sample.returns - rule.returns)
        if rule and lead and lead.mean < -_SURE * lead.stderr and not self._broken(rule):
            reasons.append("The baseline keeps the requirements too, and earns more.")
        return self._reported(mixture._replace(sample=sample), reasons, lead)

    def _mixture(self, allowances: Floats) -> _Mixture:
        chances, multipliers, _ = self._best_mixture(allowances)
        order = np.argsort(-chances, kind="stable")
        probes = [self._probes[k] for k in order]
        chances = chances[order] / chances.sum()
        parts = tuple(
            Priced(chance, for_model(plan.value_function, self._model), prices_of(self._limits, own))
            for chance, (own, plan, _) in zip(chances.tolist(), probes, strict=True)
            if chance > 0
        )
        doubts = (each.plan.verdict for each in probes[: len(parts)])
        verdict = next((each for each in doubts if each is not None and not each.trusted), Diagnosis())
        plan = replace(probes[0].plan, value_function=parts[0].value, verdict=verdict, pricing=Pricing(parts))
        samples = [probe.sample for probe in probes]
        measures = {name: chances @ [each.measures[name] for each in samples] for name in samples[0].measures}
        sample = Sample(chances @ [each.returns for each in samples], measures)
        return _Mixture(plan, multipliers, sample, [probe.plan for probe in probes[:2]])

    def _reported(self, mixture: _Mixture, reasons: list[str], lead: Estimate | None = None) -> Plan:
        plan, multipliers, sample, _ = mixture
        assert plan.pricing is not None
        levels = {requirement: sample.level(requirement) for requirement in self._model.requirements}
        results = results_of(self._limits, multipliers, levels, sample.means)
        earned = Estimate.of(sample.returns)
        is_average = self._model.criterion == "average"
        n_parts = len(plan.pricing.mixture)
        how = f"It mixes {n_parts} plans that" if n_parts > 1 else "Its values"
        doubts = (*reasons, *plan.diagnosis.reasons)
        return replace(
            plan,
            guarantee="none",
            explanation=f"{plan.explanation} {how} put a price on the measures, to keep the requirements.",
            gain=earned.mean if is_average else None,
            verdict=Diagnosis(doubts, "Give it more time." * bool(doubts), earned=earned, lead=lead),
            pricing=replace(plan.pricing, results=results, start_value=plan.start_value if is_average else earned.mean),
        )

    def _broken(self, sample: Sample) -> list[Requirement]:
        """Those that the sample clearly breaks."""
        broken: list[Requirement] = []
        for limit in self._limits:
            excess = Estimate.of(limit.excess(sample.measures))
            broken += [limit.requirement] * (excess.mean > _SURE * excess.stderr + 1e-9 * abs(limit.bound))
        return broken

"""The plan that `Plan.transfer` returns: values carried to another model, and checked there."""

import time
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from factored_gym.evaluation import Estimate, evaluate
from factored_gym.model import FactoredMDP
from factored_gym.model.pricing import refuse_requirements
from factored_gym.planners.diagnosis import Claims, Diagnosis, Evidence, gather, judge
from factored_gym.planners.diagnosis.returns import episode_length
from factored_gym.planners.improvement.trials import Episodes, Trials, is_clearly_positive
from factored_gym.planners.lookahead import LinearLookahead, Lookahead, lookahead_of
from factored_gym.planners.lookahead.greedy import GreedyPolicy
from factored_gym.planners.plan.warnings import warn_unless_trusted, with_expectations
from factored_gym.planners.symmetry import carried_over, moved_network, quick_rival
from factored_gym.planners.values.linear import LinearValue
from factored_gym.planners.values.network import NetworkValue
from factored_gym.policies import RandomPolicy
from factored_gym.support.errors import MemoryLimitError, ModelError
from factored_gym.support.threads import single_threaded_blas

if TYPE_CHECKING:
    from factored_gym.planners.plan import Plan

_EPISODES = 100  # on the first plan's model, where they are cheap
_MOST_LOST, _SURE = 0.1, 3  # of its lead over acting at random; and standard errors
_TOLERATED = 0.02  # of that lead: what a carried plan may lose to a quick fit
_BATCHES = 5  # of episodes, at most, while it is unclear whether it loses more
_ADVICE = "Refine it with FVI(warm_start=plan), or carry over a plan for a model that is more like this one."


def transferred(plan: "Plan", model: FactoredMDP, seed: int) -> "Plan":
    """The plan's values for another model, checked there in simulation."""
    started = time.perf_counter()
    for each in (plan.model, model):
        refuse_requirements(each, "a transfer")
    with single_threaded_blas():
        value: LinearValue | NetworkValue | None = moved_network(plan.value_function, model)
        at_home = None
        if value is None:
            value, at_home = carried_over(plan.value_function, model)
        value, verdict = _checked(value, seed)
        if at_home is not None and at_home is not plan.value_function:
            with suppress(ModelError):  # acting at random may break a check that good play never meets
                verdict = replace(verdict, reasons=verdict.reasons + _lost_in_writing(plan, at_home, seed))
    if plan.fallback is not None:
        verdict = replace(verdict, reasons=(*verdict.reasons, "The first plan kept to a baseline, which stays behind."))
    elif plan.verdict is not None and not plan.verdict.trusted:
        verdict = replace(verdict, reasons=(*verdict.reasons, "The first plan was not trusted on its own model."))
    verdict = verdict if verdict.trusted else replace(verdict, advice=_ADVICE)
    assert verdict.earned is not None
    explanation = (
        f"Carried over from a plan for {plan.model.n_variables:,} variables by matching roles, and not fitted to this "
        "model. Its values rank the actions, but are returns only at the start. Nothing is proved about its quality."
    )
    carried = type(plan)(
        value,
        plan.planner,
        "transfer",
        plan.status,
        "none",
        explanation if plan.converged else f"{explanation} Of the first plan: {plan.explanation}",
        gain=verdict.earned.mean if model.criterion == "average" else None,
        verdict=verdict,
    )
    carried = replace(with_expectations(carried), seconds=time.perf_counter() - started)
    warn_unless_trusted(carried)
    return carried


def _checked(value: LinearValue | NetworkValue, seed: int) -> tuple[LinearValue | NetworkValue, Diagnosis]:
    """The values with their constant calibrated, and the verdict."""
    model = value.model
    lookahead = lookahead_of(value)
    evidence = gather(lookahead, model.discount, np.random.default_rng(seed))
    verdict = judge(lookahead, Claims(model.discount, are_relative=True), evidence)
    if isinstance(value, NetworkValue):
        return value if model.network.has_terminals else value.shifted(evidence.tracker.shifts()), verdict
    if verdict.trusted and evidence.visited.size:
        with suppress(MemoryLimitError):  # a model without symmetry, which only a copy of itself is carried to
            rival = quick_rival(value, evidence.visited, np.random.default_rng([seed, 1]))
            if loss := _lost_to(LinearLookahead(rival), lookahead, evidence, seed):
                verdict = replace(verdict, reasons=(f"It earns {loss} less than a quick fit to this model.",))
    return evidence.tracker.calibrated(value), verdict


def _lost_to(rival: Lookahead, carried: Lookahead, evidence: Evidence, seed: int) -> Estimate | None:
    """How much more the rival earns, if that is too much. Its values take the luck out of both policies' episodes."""
    model = rival.model
    steps = evidence.length if model.criterion == "average" else 1
    tolerated = _TOLERATED * max(float(np.mean(evidence.tracker.returns - evidence.random)), 0) / steps
    trials = Trials(rival, Episodes(len(evidence.random), evidence.length))
    policy = GreedyPolicy(carried)
    losses = []
    for batch in range(seed, seed + _BATCHES):
        losses.append(trials.scores(None, batch) - trials.scores(policy, batch))
        loss = Estimate.of(np.concatenate(losses))
        if abs(loss.mean - tolerated) >= _SURE * loss.stderr:
            break
    return loss if loss.mean > tolerated and is_clearly_positive(loss, model, _SURE) else None


def _lost_in_writing(plan: "Plan", at_home: LinearValue, seed: int) -> tuple[str, ...]:
    """A reason if shared features cannot express the plan. The quick fit has the same features, and cannot tell."""
    length = episode_length(plan.model)
    own, written, anything = (
        evaluate(policy, plan.model, _EPISODES, seed=seed, max_steps=length, progress=False).returns
        for policy in (plan.policy, GreedyPolicy(LinearLookahead(at_home)), RandomPolicy(plan.model, seed))
    )
    loss, lead = Estimate.of(own - written), float(np.mean(own - anything))
    if lead <= 0 or loss.mean <= max(_MOST_LOST * lead, _SURE * loss.stderr):
        return ()
    return (f"Written in shared features, the first plan loses {loss.mean / lead:.0%} of its lead on its own model.",)

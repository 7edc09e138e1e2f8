"""Bad plans warn, with figures that Exact confirms; good ones do not."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.envs import highway_model, sysadmin_model
from factored_gym.planners import ALP, FVI, BasisFunction, Exact, PolicyIteration
from tests.examples import DATA, pump

CONSTANT = [BasisFunction([], 1)]


def corridor(length, rewards, **changes):
    forward, back = (np.eye(length)[np.clip(np.arange(length) + step, 0, length - 1)] for step in (1, -1))
    moves = [fg.Transition("x", ["x"], back, {"forward": forward})]
    return fg.FactoredMDP({"x": length}, ["back", "forward"], moves, rewards, {"x": 0}, 0.95, **changes)


def warned(planner, model):
    with pytest.warns(fg.PlanQualityWarning) as caught:
        plan = planner.plan(model)
    assert [warning.filename for warning in caught] == [__file__]
    assert not plan.diagnosis.trusted
    assert plan.diagnosis.reasons[0] in str(caught[0].message)
    return plan.diagnosis, " ".join(plan.diagnosis.reasons)


@pytest.mark.parametrize("planner", [FVI(), FVI(exact=False), PolicyIteration(rounds=3), ALP(), Exact()], ids=repr)
def test_a_good_plan_does_not_warn(planner):
    with warnings.catch_warnings(action="error"):
        diagnosis = planner.plan(sysadmin_model(10)).diagnosis
    assert (diagnosis.trusted, diagnosis.reasons, diagnosis.advice) == (True, (), "")


def test_the_figures_are_those_of_the_three_policies():
    model = sysadmin_model(8)
    plan = FVI("singles", rounds=1).plan(model)
    diagnosis, policies = plan.diagnosis, [plan, fg.RandomPolicy(model), fg.MyopicPolicy(model)]
    for figure, policy in zip([diagnosis.earned, diagnosis.random, diagnosis.myopic], policies, strict=True):
        exact = Exact().evaluate(policy, model).start_value
        assert figure.mean == pytest.approx(exact, abs=4 * figure.stderr + 0.01 * exact)  # episodes are cut at 1%


def test_a_plan_behind_the_random_policy_warns():
    diagnosis, reasons = warned(FVI(projection="normalized"), sysadmin_model(10, dynamics="ippc"))
    assert "less than acting at random" in reasons or "promise" in reasons
    assert "time_limit" in diagnosis.advice
    assert "less than acting at random" in warned(FVI(CONSTANT), corridor(4, [fg.Reward(["x"], [0, 1, 2, 3])]))[1]


def test_a_plan_that_rests_after_a_first_prize_warns():
    model = corridor(60, [fg.Reward(["x"], lambda x: 1 * (x == 1))]).replace(
        start={"x": 1}, terminals=[fg.Terminal(["x"], lambda x: x == 59)]
    )
    assert "100% of its episodes had not ended" in warned(FVI(CONSTANT), model)[1]


def test_a_plan_that_is_never_paid_warns_even_if_the_reward_reads_next_values():
    model = corridor(30, [fg.Reward(["x'"], lambda x: 7 * (x == 29))])
    assert "Every step paid 0" in warned(FVI(CONSTANT), model)[1]


def test_a_reward_that_is_never_reached_warns():
    model = corridor(30, [fg.Reward(["x"], lambda x: 7 * (x == 29))])
    assert "reward 0 (on x) pays its 7" in warned(FVI(CONSTANT), model)[1]
    assert FVI().plan(model).diagnosis.trusted


def test_an_end_that_is_never_reached_warns():
    model = corridor(60, [fg.Reward([], -1)], terminals=[fg.Terminal(["x"], lambda x: x == 59)])
    assert "100% of its episodes had not ended" in warned(ALP(CONSTANT), model)[1]


def test_the_claim_is_judged_before_it_is_calibrated():
    # A constant fitted to all four states is worth 1.5 a step, but the myopic policy stays where it earns nothing.
    model = corridor(4, [fg.Reward(["x"], [0, 1, 2, 3])])
    diagnosis, reasons = warned(FVI(CONSTANT, rounds=1), model)
    assert diagnosis.claimed == pytest.approx(1.5 / 0.05, rel=1e-2)
    assert "more than it earns" in reasons
    assert FVI(CONSTANT, rounds=1).plan(model).start_value == pytest.approx(0, abs=0.05)


def test_a_plan_that_did_not_converge_warns_once_and_is_not_trusted():
    for planner in (FVI("singles", max_iterations=2), Exact("value_iteration", max_iterations=2)):
        assert "did not converge" in warned(planner, sysadmin_model(4))[1]


def test_a_budget_that_ends_a_steep_rise_warns(monkeypatch):
    from factored_gym.planners.fvi.auto import lines, rounds, selection

    play, bonuses = lines.Line.play_round, iter(range(0, 1000, 20))

    def rising(line, settings, leader):
        add, bonus = line.selection.add, next(bonuses)
        line.selection.add = lambda c: add(replace(c, trial=replace(c.trial, scores=c.trial.scores + bonus)))
        try:
            return play(line, settings, leader)
        finally:
            del line.selection.add

    monkeypatch.setattr(lines.Line, "play_round", rising)
    monkeypatch.setattr(selection.Candidate, "work", rounds.TUNING.work_budget / 3.5)
    assert "still rising" in warned(FVI("singles", n_samples=2000), sysadmin_model(14))[1]


def test_a_plan_without_a_diagnosis_gets_one_when_asked():
    model = corridor(4, [fg.Reward(["x"], [0, 1, 2, 3])])
    with warnings.catch_warnings(action="error"):
        plan = FVI(CONSTANT, diagnose=False).plan(model)
    assert not plan.diagnosis.trusted
    saved = fg.load_plan(DATA / "plan_v1_conjunctions.npz")
    assert saved.diagnosis.trusted
    assert saved.diagnosis.earned.mean == pytest.approx(Exact().plan(pump()).start_value, rel=0.02)


@pytest.mark.parametrize("horizon", [None, 25])
def test_values_are_calibrated_where_episodes_end(horizon):
    model = highway_model(3, 2, 1, horizon=horizon)
    plan = FVI(CONSTANT, rounds=1).plan(model)
    exact = Exact().evaluate(plan, model).start_value
    assert abs(plan.start_value - exact) < abs(plan.diagnosis.claimed - exact) / 2

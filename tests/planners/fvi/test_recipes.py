"""The default planner on the kinds of problem that indicators and value iteration do not suit."""

import itertools

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.envs import airline_model, queues_model, sysadmin_model
from factored_gym.planners import FVI, Exact, PolicyIteration
from factored_gym.planners.values.linear.shapes import shaped_basis
from factored_gym.support import deadline
from scripts.textbook_models import errands
from tests.brute_force import random_case
from tests.examples import DATA


def share_of_optimal(plan, model):
    worst, best = Exact().evaluate(fg.RandomPolicy(model), model), Exact().plan(model)
    return (Exact().evaluate(plan, model).start_value - worst.start_value) / (best.start_value - worst.start_value)


def two_queues(buffer, **objective):
    return queues_model(buffer, [None, None], [[0, 1]], [0.1, 0.1], [0.2, 0.4], **objective)


def test_a_small_model_gets_a_table_that_offers_what_a_fit_does():
    model = sysadmin_model(9)
    plan, optimal = FVI().plan(model), Exact().plan(model)
    assert (plan.method, plan.guarantee, plan.rounds[0].recipe) == ("table", "optimal", "table")
    assert "table" in plan.explanation
    states = np.indices(model.sizes).reshape(9, -1).T
    assert plan.basis.features(states) @ plan.weights == pytest.approx(optimal.value(states))
    for settings in ({"exact": False}, {"basis": "singles"}, {"rounds": 1}):
        assert FVI(**settings).plan(model).method == "auto"


def test_distant_rewards_are_found_through_the_parts_of_the_model():
    model = errands(np.random.default_rng(0), 12, 4)
    plan = FVI(exact=False, max_features=40).plan(model)
    assert plan.rounds[0].recipe.startswith("parts")
    assert share_of_optimal(plan, model) > 0.9


def test_parts_that_take_the_errands_in_a_poor_order_warn():
    model = errands(np.random.default_rng([111, 7]))
    plan = FVI(seed=111, exact=False, max_features=60).plan(model)
    assert share_of_optimal(plan, model) > 0.9 or "promise" in " ".join(plan.diagnosis.reasons)


def test_an_average_over_long_queues_is_fitted_and_scored_far_from_the_start():
    model = two_queues(40).replace(criterion="average")
    plan = FVI(rounds=2, n_samples=1000, diagnose=False).plan(model)
    assert plan.rounds[0].recipe.endswith("policy iteration at discount 0.999")
    assert plan.rounds[1].score.mean < Exact().plan(model).gain - 1  # half of its episodes had to empty the queues


def test_a_long_queue_costs_few_features_more_than_a_short_one():
    short, long = (len(shaped_basis(two_queues(buffer), 400)) for buffer in (20, 1000))
    assert long < short + 20


def test_ramps_have_a_knot_where_the_reward_bends():
    model = fg.FactoredMDP(
        {"stock": range(-20, 80)},
        ["wait"],
        [fg.Transition("stock", ["stock"], np.eye(100))],
        [fg.Reward(["stock"], lambda stock: min(stock, 41) - 3 * max(-stock, 0))],
        {"stock": 0},
        0.9,
    )
    basis = shaped_basis(model, 400)
    assert {"max(stock - 41, 0)", "max(stock, 0)", "max(stock + 20, 0)"} <= set(basis.names)
    assert basis.features([70])[basis.names.index("max(stock - 41, 0)")] == 50 - 41


def test_shared_draws_give_the_expectations_of_a_listing():
    model = queues_model([12, 10, 10, 12])
    basis, flat = shaped_basis(model, 400), fg.model.expectation.Outcomes(model.network)
    assert any(key[0] == "combine" for key in inference_keys(basis))
    states = np.random.default_rng(0).integers(11, size=(4, 40))
    for number, action in enumerate(model.list_actions()):
        sources, following, chances = flat.expand(states, np.full(40, number), 0)
        expected = np.zeros((40, len(basis)))
        np.add.at(expected, sources, chances[:, None] * basis.features(following.T))
        assert basis.backprojection(states.T, action) == pytest.approx(expected)


def inference_keys(basis):
    return [key for key in basis.lookahead.expectation.marginals._inference.program._numbers if type(key) is tuple]


def test_a_stock_that_runs_down_is_planned_in_phases():
    model = airline_model(n_spokes=1, horizon=60)
    plan = FVI(rounds=2).plan(model)
    assert plan.rounds[0].recipe == "ramps, value iteration"
    assert share_of_optimal(plan, model) > 0.995


def test_a_variable_without_memory_gets_no_features():
    offers = fg.Transition("offer", [], np.full(5, 0.2))
    stock = fg.Transition(
        "stock", ["stock"], lambda n: {n: 0.7, n + 1: 0.3} if n < 399 else n, {"sell": lambda n: max(n - 1, 0)}
    )
    sale = fg.Reward([], 0, {"sell": fg.Override(["stock", "offer"], lambda n, offer: offer * (n > 0))})
    model = fg.FactoredMDP(
        {"stock": 400, "offer": 5}, ["keep", "sell"], [stock, offers], [sale], {"stock": 5, "offer": 0}, 0.9
    )
    plan = FVI(rounds=2).plan(model)
    assert set(plan.basis.scopes) == {(), ("stock",)}
    assert share_of_optimal(plan, model) > 0.98


@pytest.mark.parametrize("seed", range(4))
def test_policy_iteration_on_a_table_is_optimal(seed):
    model, _ = random_case(seed)
    plan = PolicyIteration().plan(model)
    assert (plan.planner, plan.basis.is_table) == ("PolicyIteration", True)
    assert Exact().evaluate(plan, model).start_value == pytest.approx(Exact().plan(model).start_value, abs=1e-6)


def test_policy_iteration_serves_queues_over_a_long_horizon():
    model = two_queues(60, discount=0.99)
    plan = PolicyIteration(rounds=2).plan(model)
    assert len(plan.basis) < 100
    assert share_of_optimal(plan, model) > 0.95


def test_policy_iteration_refuses_a_horizon_and_bad_settings():
    with pytest.raises(fg.InputError, match="without a horizon"):
        PolicyIteration().plan(sysadmin_model(3, horizon=5))
    with pytest.raises(fg.InputError, match="rounds"):
        PolicyIteration(rounds=0)


def test_a_saved_plan_with_ramps_and_a_diagnosis_opens_whole():
    plan = fg.load_plan(DATA / "plan_v2_ramps.npz")
    assert plan.model == two_queues(40, discount=0.9)
    assert "max(queue_0 - 1, 0)" in plan.basis.names
    assert (plan.rounds[0].recipe, plan.verdict.trusted) == ("ramps, policy iteration", True)
    assert plan.verdict.earned.mean == pytest.approx(Exact().plan(plan.model).start_value, rel=0.05)
    assert share_of_optimal(plan, plan.model) > 0.95


@pytest.fixture
def ticks(monkeypatch):
    """A clock that goes on by a second whenever a limit looks at it."""
    clock = itertools.count()
    monkeypatch.setattr(deadline, "time", type("Clock", (), {"perf_counter": staticmethod(lambda: next(clock))}))
    return clock


@pytest.mark.parametrize("limit", [2, 30, 150, 700, 3000])
def test_planning_stops_at_its_limit_with_a_plan_that_can_be_played(ticks, limit):
    model = sysadmin_model(14)
    plan = FVI(exact=False, network=False, time_limit=limit).plan(model)
    assert limit <= next(ticks) <= limit + 5
    assert np.isfinite(fg.evaluate(plan, model, 2).mean)
    assert plan.rounds or "time ran out" in plan.diagnosis.reasons[0]
    assert limit < 3000 or len(plan.rounds) > 1


@pytest.mark.parametrize("limit", [2, 30, 150, 2000])
@pytest.mark.parametrize("discount", [0.9, 0.99], ids=["linear first", "network alone"])
def test_the_three_stages_keep_one_limit(ticks, limit, discount):
    model = two_queues(12, discount=discount)
    plan = FVI(exact=False, time_limit=limit, baseline=fg.MyopicPolicy(model) if limit == 150 else None).plan(model)
    assert next(ticks) <= limit + 20
    assert np.isfinite(fg.evaluate(plan, model, 2, max_steps=5).mean)
    assert plan.rounds or "time ran out" in plan.diagnosis.reasons[0]


def test_an_interrupt_keeps_the_best_round_so_far(monkeypatch):
    from factored_gym.planners.fvi.auto.lines import Line

    play, calls = Line.play_round, itertools.count()

    def interrupted(*arguments):
        assert next(calls) < 2 or deadline.interrupt()
        return play(*arguments)

    monkeypatch.setattr(Line, "play_round", interrupted)
    monkeypatch.setattr(deadline, "_GRACE", 1000)
    plan = FVI(exact=False).plan(sysadmin_model(16))
    assert (len(plan.rounds), plan.diagnosis.trusted) == (2, True)
    assert not deadline.interrupt()


@pytest.mark.parametrize(
    "settings", [{"time_limit": 0}, {"time_limit": 1, "projection": "normalized"}, {"exact": "no"}]
)
def test_bad_settings_are_refused(settings):
    with pytest.raises(fg.InputError, match=next(iter(settings))):
        FVI(**settings)


def test_a_sample_that_does_not_fit_in_memory_is_thinned():
    model = sysadmin_model(30)
    fg.set_memory_limit(6 * 2**20)
    plan = FVI("singles", rounds=1).plan(model)
    assert 300 <= plan.n_samples < 10_000
    with pytest.raises(fg.MemoryLimitError):
        FVI("singles", n_samples=30_000, rounds=1).plan(model)

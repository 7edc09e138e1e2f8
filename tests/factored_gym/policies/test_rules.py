"""Rules by name, their tuning, and decisions by name."""

import pickle

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.planners import FVI, Exact
from tests.shops import base_stock, shop

STATES = np.indices((13, 6)).reshape(2, -1).T


def boiler(**objective):
    """Its numbers are not their positions."""
    return fg.FactoredMDP(
        variables={"heat": [40.5, 60.0, 80.0], "mode": ["day", "night"]},
        actions=["rest", "burn"],
        transitions=[
            fg.Transition("heat", ["heat"], np.eye(3)[[0, 0, 1]], {"burn": np.eye(3)[[1, 2, 2]]}),
            fg.Transition("mode", [], [0.5, 0.5]),
        ],
        rewards=[fg.Reward(["heat"], [0, 2, 1])],
        start={"heat": 60, "mode": "day"},
        **objective or {"discount": 0.9},
    )


def test_a_rule_gets_values_and_gives_values_one_by_one_or_in_batches():
    right = np.clip(7 - STATES.sum(axis=1), 0, 3)[:, None]
    rules = [
        fg.RulePolicy(shop(), base_stock, level=7, cap=3),
        fg.RulePolicy(shop(), lambda state: np.clip(7.0 - state["stock"] - state["due"], 0, 3), batched=True),
    ]
    for rule in rules:
        assert np.array_equal(rule(STATES), right)
    assert pickle.loads(pickle.dumps(rules[0])).decide({"stock": 5, "due": 0}) == {"order": 2}


@pytest.mark.parametrize("batched", [False, True])
def test_plain_actions_go_by_name_and_the_step_is_given_if_declared(batched):
    def thermostat(state, t, below):
        return np.where((state["heat"] < below) & (state["mode"] == "day") & (t < 2), "burn", "rest")[()]

    rule = fg.RulePolicy(boiler(horizon=3), thermostat, batched=batched, below=50)
    assert rule([[0, 0], [0, 1], [1, 0]], t=1).tolist() == [1, 0, 0]
    assert rule.decide({"heat": 40.5, "mode": "day"}, t=2) == "rest"
    assert fg.RulePolicy(boiler(), lambda state: "burn", batched=batched)([[0, 0], [2, 1]]).tolist() == [1, 1]


@pytest.mark.parametrize(
    ("answer", "message"),
    [
        ({"order": 6}, r"unknown 'order' value 6; expected 0 to 5.*'stock': 3"),
        ({"order": 1.5}, "unknown 'order' value 1.5"),
        ({"order": float("nan")}, "unknown 'order' value nan"),
        ({"orders": 1}, "unknown action variable 'orders'"),
        ({}, "no value for 'order'"),
        (None, "unknown 'order' value None"),
        ([1, 2], "one 'order'"),
    ],
)
@pytest.mark.parametrize("batched", [False, True])
def test_an_answer_that_is_no_action_is_named(answer, message, batched):
    with pytest.raises(fg.InputError, match=message):
        fg.RulePolicy(shop(), lambda state: answer, batched=batched)([3, 0])


def test_parameters_are_checked_at_once():
    with pytest.raises(fg.InputError, match="missing a required argument: 'level'"):
        fg.RulePolicy(shop(), base_stock)
    with pytest.raises(fg.InputError, match="unexpected keyword argument 'top'"):
        fg.tune(fg.RulePolicy(shop(), base_stock, level=5), top=[1, 2])
    for grid, message in [({}, "values to try"), ({"level": 5}, "a list of values"), ({"level": []}, "at least one")]:
        with pytest.raises(fg.InputError, match=message):
            fg.tune(fg.RulePolicy(shop(), base_stock, level=5), **grid)
    with pytest.raises(fg.InputError, match="RulePolicy"):
        fg.tune(base_stock, level=[1, 2])


@pytest.mark.parametrize("reader", [lambda state: [state["stock"]], lambda state: base_stock(state, 5)])
def test_a_plain_function_that_reads_names_is_pointed_to_the_wrapper(reader):
    model = shop()
    for use in (fg.evaluate, Exact().evaluate, lambda rule, model: FVI(baseline=rule).plan(model)):
        with pytest.raises(fg.InputError, match=r"fg.RulePolicy\(model, function\)"):
            use(reader, model)
    with pytest.raises(IndexError, match="out of bounds"):
        fg.evaluate(lambda observation: observation[7], model)


def test_a_plan_decides_by_names():
    plan = Exact().plan(boiler())
    assert plan.decide({"heat": 40.5, "mode": "night", "site": "north"}) == "burn"
    assert plan.decide({"heat": np.float32(80), "mode": "day"}) == "rest"
    for state, message in [
        ({"heat": 50, "mode": "day"}, "unknown 'heat' value 50"),
        ({"heat": 60, "mode": "noon"}, "unknown 'mode' value 'noon'"),
        ({"Heat": 60, "mode": "day"}, "'heat' is missing"),
        ([1, 0], "needs a mapping"),
    ]:
        with pytest.raises(fg.InputError, match=message):
            plan.decide(state)


def test_tuning_finds_the_best_setting_and_scores_it_afresh():
    model = shop()
    rule = fg.RulePolicy(model, base_stock, level=3)
    gains = {level: Exact().evaluate(rule.with_parameters(level=level), model).gain for level in range(3, 11)}
    tuned = fg.tune(rule, model, episodes=200, max_steps=100, level=range(3, 11))
    assert tuned.parameters == {"level": max(gains, key=gains.get)}
    assert abs(tuned.score.mean - max(gains.values())) < 3 * tuned.score.stderr
    assert (rule.parameters, rule.score) == ({"level": 3}, None)


def test_tuning_keeps_the_requirements():
    model = shop(requirements=[fg.Requirement("lost", at_most=0.02, per="asked")])
    rule = fg.RulePolicy(model, base_stock, level=3)
    lost = {
        level: Exact().evaluate(rule.with_parameters(level=level), model).measures["lost"] for level in range(6, 13)
    }
    lowest = min(level for level in lost if lost[level] <= 0.02 * 2.15)
    assert fg.tune(rule, episodes=200, max_steps=100, level=range(6, 13)).parameters == {"level": lowest}
    with pytest.warns(fg.PlanQualityWarning, match="level=7.* comes nearest"):
        fg.tune(rule, episodes=16, max_steps=100, level=[5, 6, 7])


def test_a_large_grid_is_searched_in_few_runs():
    """The reward has a slanted ridge with its peak at (31, 12, 7), and much noise that all settings share."""
    model = fg.FactoredMDP(
        variables={"luck": 2},
        action_variables=dict.fromkeys("abc", range(50)),
        transitions=[fg.Transition("luck", [], [0.5, 0.5])],
        rewards=[
            fg.Reward(["a", "b"], lambda a, b: -((a + b - 43) ** 2) - abs(a - 31)),
            fg.Reward(["c"], lambda c: -abs(c - 7)),
            fg.Reward(["luck'"], [0, 1000]),
        ],
        start={"luck": 0},
        horizon=1,
    )
    tried = set()

    def constant(state, **values):
        tried.add(tuple(values.values()))
        return values

    tuned = fg.tune(fg.RulePolicy(model, constant, batched=True), episodes=16, **dict.fromkeys("abc", range(50)))
    assert tuned.parameters == {"a": 31, "b": 12, "c": 7}
    assert len(tried) < 500

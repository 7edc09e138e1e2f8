"""`plan.rules`, on problems whose optimal policy has a known form."""

import json
import pickle

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.planners import Exact
from tests.arbitrary_plans import arbitrary_plan
from tests.decision_examples import relay, switches
from tests.examples import coin_flips, pump
from tests.undiscounted_examples import four_by_three


def lines_of(rules):
    return [(*rule.conditions, rule.action) for rule in rules.rules]


@pytest.mark.parametrize("shops", [None, 1])
@pytest.mark.parametrize("lead_time", [0, 1])
def test_an_inventory_with_a_fixed_ordering_cost_reads_as_its_s_s_policy(lead_time, shops):
    truck = {"truck": 24} if shops else {}
    model = fg.envs.inventory_model(
        n_seasons=1, lead_time=lead_time, order_cost=20, max_order=24, discount=0.8, shops=shops, **truck
    )
    plan, shop = Exact().plan(model), "shop_0_" * bool(shops)
    rest = dict.fromkeys(model.variable_names, 0)
    orders = {x: int(np.ravel(plan.policy(rest | {f"{shop}stock": x}))[0]) for x in range(-5, 21)}
    s = max(x for x, order in orders.items() if order)
    (big_s,) = {x + order for x, order in orders.items() if order}
    rules = plan.rules(episodes=20)
    position = f"{shop}stock" + f" + {shop}arriving_0" * lead_time
    amount = f"{big_s} - " + (f"({position})" if lead_time else position)
    actions = (f"shop_0_order = {amount}", "shop_0_order = 0") if shops else (f"order_{{{amount}}}", "order_0")
    assert lines_of(rules) == [(f"{position} <= {s}", actions[0]), (actions[1],)]
    assert (rules.agreement, rules.loss.mean) == (1, pytest.approx(0, abs=1e-6))


def test_twelve_rules_keep_99_percent_on_the_ring_of_10():
    model = fg.envs.sysadmin_model(10)
    rules = Exact().plan(model).rules(episodes=50)
    value = Exact().evaluate(rules, model).start_value
    assert len(rules) <= 12
    assert value >= 0.99 * 146.44
    assert abs(rules.evaluation.mean - value) < 4 * rules.evaluation.stderr
    assert sum(rule.share for rule in rules.rules) == pytest.approx(1)


def test_agreement_is_the_discounted_share_of_equal_decisions():
    # The clock runs 0, 1, 2, 2, ... and the plan acts only at 1, which one rule cannot say.
    model = fg.FactoredMDP(
        {"clock": 3},
        ["wait", "act"],
        [fg.Transition("clock", ["clock"], lambda clock: min(clock + 1, 2))],
        [fg.Reward(["clock", fg.ACTION], lambda clock, action: (action == "act") * (1 if clock == 1 else -1))],
        {"clock": 0},
        0.5,
    )
    plan = Exact().plan(model)
    one, two = plan.rules(1), plan.rules(2)
    assert (lines_of(one), one.agreement, one.loss.mean) == ([("wait",)], pytest.approx(0.75, abs=0.02), 0.5)
    assert (lines_of(two), two.agreement) == ([("clock = 1", "act"), ("wait",)], 1)
    assert "else" in str(two)
    assert json.loads(json.dumps(two.to_dict()))["return"]["mean"] == pytest.approx(0.5)
    assert pickle.loads(pickle.dumps(two))([[0], [1], [2]]).tolist() == [0, 1, 0]


def test_rules_read_the_step_where_there_is_a_horizon():
    model = pump(horizon=6, discount=1, start={"pump": [0.5, 0.5], "tank": 0})
    plan = Exact().plan(model)
    rules = plan.rules()
    assert any("the step" in condition for rule in rules.rules for condition in rule.conditions)
    assert (rules([0, 0], 0), rules([0, 0], 5)) == (1, 0)
    assert Exact().evaluate(rules, model).start_value == pytest.approx(plan.start_value, rel=1e-3)


@pytest.mark.parametrize("model", [relay(), relay(joint=True), switches(30, 4)], ids=["plain", "joint", "budget"])
def test_rules_take_only_legal_actions(model):
    rules = arbitrary_plan(model).rules(episodes=20)
    assert rules.evaluation.illegal_actions == 0
    assert rules.loss.mean == pytest.approx(0)


def test_rules_that_never_reach_the_end_are_cut_off():
    plan = Exact().plan(four_by_three())
    assert plan.rules(episodes=20).loss.mean == pytest.approx(0, abs=0.01)
    assert plan.rules(1, episodes=20).loss.mean > 0.5


def test_bad_arguments_and_plans_without_decisions_are_refused():
    plan = Exact().plan(pump())
    for arguments in ({"max_rules": 0}, {"episodes": 1}, {"seed": -1}):
        with pytest.raises(fg.InputError, match=next(iter(arguments))):
            plan.rules(**arguments)
    with pytest.raises(fg.InputError, match="no decision"):
        Exact().plan(coin_flips(start={"over": 1})).rules()

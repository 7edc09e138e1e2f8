"""Choices for good: several closed classes under the average criterion, and undeclared ends at discount 1."""

import json
import warnings

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.model.one_way import one_way_variables
from factored_gym.planners import FVI, Exact, PolicyIteration
from tests.brute_force import best_gains, random_arguments
from tests.random_networks import Judge, random_network
from tests.undiscounted_examples import flat_model, moves_to

FITTED = FVI(exact=False, network=False)


def investment(price, extra, chance=1):
    """Building may add `extra` to every step, for good. A machine earns 5/6 a step."""
    return fg.FactoredMDP(
        {"built": 2, "machine": 2, "idle": 2},
        ["wait", "build"],
        [
            fg.Transition("built", ["built"], np.eye(2), {"build": [[1 - chance, chance], [0, 1]]}),
            *(fg.Transition(name, [name], [[0.5, 0.5], [0.1, 0.9]]) for name in ("machine", "idle")),
        ],
        [fg.Reward(["built"], [0, extra], {"build": [-price, extra - 1]}), fg.Reward(["machine"], [0, 1])],
        {"built": 0, "machine": 1, "idle": 1},
        criterion="average",
    )


@pytest.mark.parametrize("joint", [False, True])
def test_random_networks_against_the_linear_program(joint):
    n_multichain = 0
    for seed in (1, 5):
        arguments = random_network(seed, joint=joint, classes=True)
        flat, model = Judge(arguments).step(), fg.FactoredMDP(**arguments)
        gains = best_gains(flat, flat.legal)
        assert Exact().plan(model).gain == pytest.approx(gains.mean()), seed
        fitted = FVI("full", rounds=1, diagnose=False).plan(model)
        assert Exact().evaluate(fitted, model).gain == pytest.approx(gains.mean(), abs=1e-6), seed
        n_multichain += np.ptp(gains) > 1e-6
    assert n_multichain


@pytest.mark.parametrize(("price", "extra", "chance"), [(5e6, 5, 1), (500, 5, 0.01), (-5e4, -5, 1)])
def test_what_is_paid_once_does_not_count(price, extra, chance):
    model = investment(price, extra, chance)
    plan = FVI("singles", rounds=1, diagnose=False).plan(model)
    assert plan.policy([0, 1, 1]) == (extra > 0)
    if price > 1e6:  # its episodes earn less than idling does, but only in their first step
        assert plan.diagnosis.trusted
    assert plan.gain == pytest.approx(5 / 6 + max(extra, 0), rel=0.01)


@pytest.mark.parametrize("method", ["value_iteration", "policy_iteration"])
def test_a_table_need_not_wait_for_a_small_gain_to_outgrow_its_price(method):
    plan = Exact(method, max_iterations=1000).plan(investment(5e6, 0.01))
    assert plan.gain == pytest.approx(5 / 6 + 0.01)


def test_several_classes_and_dead_ends_together():
    """Here an action raises the gain by only 0.003, after the values of earlier policies have drifted far apart."""
    model = fg.FactoredMDP(**random_arguments(4, n_variables=3, dead_ends=True, classes=True))
    assert Exact(max_iterations=100).plan(model).gain == pytest.approx(
        1.8085786855628
    )  # by `best_gains`, which is slow


def test_values_with_a_discount_say_that_they_cannot_judge_it():
    with pytest.warns(fg.PlanQualityWarning, match="'built' can change for good"):
        PolicyIteration(rounds=1).plan(model := investment(5e3, 5))
    assert not one_way_variables(model.replace(start={"built": 1, "machine": 1, "idle": 1}).factors)


@pytest.mark.parametrize(("start", "precision"), [([0, 0.75, 0.25], 1e-6), (0, 0.1)])
def test_the_gain_weighs_the_classes_by_their_odds(start, precision):
    model = flat_model([[[0, 0.75, 0.25], [0, 1, 0], [0, 0, 1]]], [[0, 2, 20]], start=start)
    plan = FITTED.plan(model)
    assert (plan.converged, plan.gain) == (True, pytest.approx(6.5, rel=precision))


def test_an_explanation_tells_a_loss_of_gain():
    why = Exact().plan(investment(-500, -5, chance=0.5)).explain([0, 1, 1])
    (rival,) = why.alternatives
    assert (why.action, rival.q, rival.gap, rival.parts[0].kind) == ("wait", None, pytest.approx(2.5), "gain")
    json.dumps(why.to_dict(), allow_nan=False)
    (rival,) = Exact().plan(investment(-500, -5)).explain([1, 1, 1]).alternatives
    assert (rival.gap, rival.parts[0].kind) == (pytest.approx(1), "reward")


@pytest.mark.parametrize("planner", [Exact(), FVI()])
def test_an_undeclared_end_that_would_be_worth_the_risk(planner):
    """Trying pays 100 with the chance 0.39 / 0.4, and otherwise leads to state 1 for ever."""
    transitions = [moves_to([2, 1, 2])[0], [[0.6, 0.01, 0.39], [0, 1, 0], [0, 0, 1]]]
    with pytest.warns(UserWarning, match="{'x': 1}.* would be worth 97.5"):
        assert planner.plan(flat_model(transitions, [[0, 0, 0], [39, 0, 0]], ends=[2])).start_value == 0
    for rewards in ([[99, 0, 0], [39, 0, 0]], [[0, -1, 0], [39, -1, 0]]):  # quitting is better, or the trap costs
        with warnings.catch_warnings(action="error"):
            planner.plan(flat_model(transitions, rewards, ends=[2]))

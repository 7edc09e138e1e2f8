import pickle

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.envs import sysadmin_model
from factored_gym.planners import Exact
from factored_gym.planners.lookahead.best_actions import best_actions
from tests.arbitrary_plans import arbitrary_plan
from tests.brute_force import random_case
from tests.decision_examples import chores, curfew, relay
from tests.random_networks import random_network
from tests.undiscounted_examples import four_by_three


@pytest.mark.parametrize("horizon", [None, 3])
@pytest.mark.parametrize("seed", range(6))
def test_many_successors_give_the_best_action_of_two_exact_backups(seed, horizon):
    model, flat = random_case(seed, horizon=horizon)
    plan = arbitrary_plan(model)
    later = plan.value_function.values(flat.states.T, 2 if horizon else 0)
    once = np.where(model.network.terminal(flat.states.T, 0), 0, flat.q(later).max(axis=1))
    twice, chosen = flat.q(once), plan.lookahead_policy(n_successors=1000)(flat.states)
    assert twice[np.arange(len(chosen)), chosen] == pytest.approx(twice.max(axis=1), abs=0.15)


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_an_action_is_legal_and_depends_only_on_observation_step_and_seed(seed, joint):
    model = fg.FactoredMDP(**random_network(seed, horizon=3, joint=joint))
    policy = arbitrary_plan(model).lookahead_policy(seed, n_successors=2)
    states = np.random.default_rng(seed).integers(model.sizes, size=(12, 3))
    for t in range(3):
        actions = policy(states, t)
        assert np.array_equal([policy(state, t) for state in states], actions)
        assert np.array_equal(pickle.loads(pickle.dumps(policy))(states[::-1], t)[::-1], actions)
    assert fg.evaluate(policy, model, 50).illegal_actions == 0


@pytest.mark.parametrize(("model", "best"), [(curfew(), 7), (relay(), 1.875), (chores(), 2)])
def test_rules_that_read_the_step_and_dead_ends_after_the_last(model, best):
    policy = arbitrary_plan(model, size=0).lookahead_policy()
    assert Exact().evaluate(policy, model).start_value == pytest.approx(best)


@pytest.mark.parametrize("criterion", ["discounted", "average"])
def test_it_mends_values_that_know_nothing(criterion):
    model = sysadmin_model(5).replace(criterion=criterion)
    plan = arbitrary_plan(model, size=0)
    greedy, ahead, best = (
        value.gain or value.start_value
        for value in (
            Exact().evaluate(plan, model),
            Exact().evaluate(plan.lookahead_policy(), model),
            Exact().plan(model),
        )
    )
    assert ahead - greedy > (best - greedy) / 2 > 0


def test_tables():
    best = Exact().plan(four_by_three())
    assert best.lookahead_policy() is best.policy
    model, flat = random_case(1)
    with pytest.warns(fg.ConvergenceWarning):
        rough = Exact(max_iterations=1).plan(model)
    twice = flat.q(flat.q(rough.weights).max(axis=1))
    chosen = rough.lookahead_policy(n_successors=1000)(flat.states)
    assert twice[np.arange(len(chosen)), chosen] == pytest.approx(twice.max(axis=1), abs=0.05)


@pytest.mark.parametrize("budget", [{"at_most": 8}, {"at_least": 8, "at_most": 8}])
def test_candidates_among_very_many_joint_actions_are_legal_distinct_and_near(budget):
    model = sysadmin_model(24, max_reboots=8)
    model = model.replace(constraints=[fg.Budget(list(model.action_variables), **budget)])
    plan, states = arbitrary_plan(model), np.random.default_rng(0).integers(2, size=(5, 24))
    greedy = plan.policy(states)
    candidates, q = best_actions(plan.lookahead, states.T, greedy, 0, 8)
    assert np.array_equal(candidates[0], greedy)
    assert np.isfinite(q).all()
    assert q == pytest.approx(np.array([plan.q_value(states, actions) for actions in candidates]))
    assert all(len(np.unique(candidates[:, state], axis=0)) == 8 for state in range(5))
    assert (candidates != greedy).sum(axis=2).max() <= 2
    policy = plan.lookahead_policy()
    assert np.array_equal(policy(states)[3], policy(states[3]))


@pytest.mark.parametrize("wrong", [{"seed": -1}, {"n_actions": 0}, {"n_successors": 1.5}])
def test_bad_arguments_are_named(wrong):
    with pytest.raises(fg.InputError, match=next(iter(wrong))):
        arbitrary_plan(curfew()).lookahead_policy(**wrong)

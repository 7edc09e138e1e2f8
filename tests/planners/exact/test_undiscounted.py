"""The total reward at discount 1, and the average reward."""

import itertools

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.toy_text.frozen_lake import generate_random_map

import factored_gym as fg
from factored_gym.envs import sysadmin_model
from factored_gym.planners import Exact, to_arrays
from tests.examples import coin_flips
from tests.undiscounted_examples import flat_model, four_by_three, gambler, moves_to, slippery_grid

both_methods = pytest.mark.parametrize("method", ["value_iteration", "policy_iteration"])


def states_of(model):
    return np.arange(model.n_states)[:, None]


def long_run_matrix(chain):
    """The mean of the chain's powers. Waiting half of the time keeps that mean, and makes the powers converge."""
    matrix = (np.eye(len(chain)) + chain) / 2
    for _ in range(30):
        matrix = matrix @ matrix
        matrix /= matrix.sum(axis=1, keepdims=True)
    return matrix


def random_arrays(seed, n=5):
    """Mostly certain moves and small whole rewards, so that cycles, ties and several recurrent classes are common."""
    random = np.random.default_rng(seed)
    first, second = (np.eye(n)[random.integers(n, size=(2, n))] for _ in range(2))
    first = np.where(random.random((2, n, 1)) < 0.25, np.eye(n), first)
    share = random.choice([1, 1, 0.3], size=(2, n, 1))
    return share * first + (1 - share) * second, random.choice([-2, -1, 0, 0, 0, 1], size=(2, n))


def every_policy(transitions, rewards):
    states = np.arange(transitions.shape[1])
    for actions in itertools.product(range(len(transitions)), repeat=len(states)):
        yield actions, transitions[actions, states], rewards[actions, states]


@both_methods
def test_the_gambler_wins_two_in_five_and_does_not_stake_nothing_for_ever(method):
    plan = Exact(method).plan(gambler())
    assert plan.value([[25], [50], [75]]) == pytest.approx([0.16, 0.4, 0.64], abs=1e-9)
    assert (plan.guarantee, plan.gain) == ("optimal", None)
    assert plan.policy(states_of(plan.model)[1:-1]).min() > 0
    assert Exact(method).evaluate(plan, plan.model).start_value == pytest.approx(0.4, abs=1e-9)


@both_methods
@pytest.mark.parametrize("reachable", [False, True])
def test_the_four_by_three_grid(method, reachable):
    assert Exact(method, reachable=reachable).plan(four_by_three()).start_value == pytest.approx(0.705, abs=5e-4)


@both_methods
def test_a_grid_too_large_to_factor(method):
    plan = Exact(method).plan(slippery_grid(17, dimensions=3))
    assert (plan.guarantee, plan.start_value) == ("optimal", pytest.approx(-3 * 16 / 0.8, abs=1e-8))


@both_methods
@pytest.mark.filterwarnings("ignore:.*never ending would cost less", "ignore:The plan keeps out of")
def test_the_total_reward_is_that_of_the_best_policy_that_ends(method):
    outcomes = set()
    for seed in range(60):
        transitions, rewards = random_arrays(seed)
        transitions[:, -1], rewards[:, -1] = np.eye(5)[-1], 0
        totals, has_no_limit = {}, False
        for actions, chain, paid in every_policy(transitions, rewards):
            limit = long_run_matrix(chain)
            ends = limit[:, -1] > 1 - 1e-9
            has_no_limit |= (limit @ paid).max() > 1e-9
            totals[actions] = np.where(ends, np.linalg.solve(np.eye(5) - chain + limit, paid), -np.inf)
        best, model = np.max(list(totals.values()), axis=0), flat_model(transitions, rewards, ends=[4])
        try:
            plan = Exact(method, reachable=False).plan(model)
        except fg.ModelError as error:
            plan = error
        if isinstance(plan, fg.ModelError):
            assert has_no_limit if "no limit" in str(plan) else best[0] == -np.inf, seed
            outcomes.add("no limit" if "no limit" in str(plan) else "no end")
            continue
        assert plan.guarantee == "optimal", seed
        assert plan.value(states_of(model)) == pytest.approx(best, abs=1e-8), seed
        assert totals[tuple(plan.policy(states_of(model)))] == pytest.approx(best, abs=1e-8), seed
        outcomes.add("some states cannot end" if best.min() == -np.inf else "solved")
    assert len(outcomes) == 4


@both_methods
def test_the_gain_is_that_of_the_best_policy_in_every_state(method):
    n_multichain = 0
    for seed in range(40):
        transitions, rewards = random_arrays(seed)
        gains = {actions: long_run_matrix(chain) @ paid for actions, chain, paid in every_policy(transitions, rewards)}
        best, start = np.max(list(gains.values()), axis=0), np.random.default_rng(seed).dirichlet(np.ones(5))
        model = flat_model(transitions, rewards, start=start)
        plan = Exact(method).plan(model)
        assert (plan.guarantee, plan.gain) == ("optimal", pytest.approx(start @ best, abs=1e-7)), seed
        assert gains[tuple(plan.policy(states_of(model)))] == pytest.approx(best, abs=1e-7), seed
        assert ("differs between states" in plan.explanation) == (np.ptp(best) > 1e-7), seed
        assert Exact(method).evaluate(lambda state: 0, model).gain == pytest.approx(start @ gains[(0,) * 5], abs=1e-7)
        at_random = start @ long_run_matrix(transitions.mean(axis=0)) @ rewards.mean(axis=0)
        assert Exact(method).evaluate(fg.RandomPolicy(model), model).gain == pytest.approx(at_random, abs=1e-7)
        n_multichain += np.ptp(best) > 1e-7
    assert n_multichain >= 3


@both_methods
def test_relative_values_solve_the_optimality_equation(method):
    model = sysadmin_model(5).replace(criterion="average")
    plan, flat = Exact(method).plan(model), to_arrays(model)
    values = plan.value(flat.states)
    assert (flat.rewards.T + flat.transitions @ values).max(axis=0) == pytest.approx(plan.gain + values, abs=1e-7)
    assert plan.start_value == pytest.approx(0, abs=1e-12)


@both_methods
def test_a_periodic_chain(method):
    plan = Exact(method).plan(flat_model(moves_to(np.roll(range(12), -1)), [np.eye(12)[3]]))
    assert (plan.guarantee, plan.gain) == ("optimal", pytest.approx(1 / 12))


@both_methods
def test_waiting_for_free_does_not_keep_a_reward_that_is_paid_back_later(method):
    plan = Exact(method).plan(
        flat_model(moves_to([0, 2, 3, 3], [1, 2, 3, 3]), [[0, 0, -1, 0], [2, 0, -1, 0]], ends=[3])
    )
    assert (plan.start_value, plan.policy([0])) == (pytest.approx(1), 1)


@both_methods
def test_a_user_is_told_where_never_ending_would_be_cheaper(method):
    with pytest.warns(UserWarning, match="never ending would cost less"):
        plan = Exact(method).plan(flat_model(moves_to([0, 1], [1, 1]), [[0, 0], [-5, 0]], ends=[1]))
    assert (plan.start_value, plan.policy([0])) == (pytest.approx(-5), 1)


@both_methods
def test_a_gambler_with_the_odds_on_their_side_stakes_one_at_a_time(method):
    odds = 0.45 / 0.55
    plan = Exact(method).plan(gambler(0.55, goal=20))
    assert (plan.guarantee, plan.start_value) == ("optimal", pytest.approx((1 - odds**10) / (1 - odds**20), abs=1e-9))


@both_methods
def test_a_lake_on_which_nearly_every_move_ties(method):
    model = fg.from_gymnasium(gym.make("FrozenLake-v1", desc=generate_random_map(30, 0.97, seed=1)), 1)
    plan = Exact(method, reachable=True).plan(model)
    assert (plan.guarantee, plan.start_value) == ("optimal", pytest.approx(1, abs=1e-9))
    assert fg.evaluate(plan, model, 10).lengths.max() < 10_000


def test_an_end_that_is_very_rare():
    model = coin_flips(discount=1, transitions=[fg.Transition("over", [], [1 - 2**-24, 2**-24])])
    assert Exact().plan(model).start_value == pytest.approx(2**24, rel=1e-8)
    with pytest.warns(fg.ConvergenceWarning, match="other method"):
        assert Exact("value_iteration", max_iterations=100).plan(model).guarantee == "none"


def test_a_trap_is_avoided_and_its_plan_can_be_saved(tmp_path):
    model = flat_model(moves_to([1, 1, 2], [2, 1, 2]), [[5, -1, 0], [-3, -1, 0]], ends=[2])
    Exact().plan(model).save(tmp_path / "plan.npz")
    plan = fg.load_plan(tmp_path / "plan.npz")
    assert plan.value(states_of(model)) == pytest.approx([-3, -np.inf, 0])
    assert "no policy is sure to end" in plan.explanation


def test_an_endless_reward_that_cannot_be_reached_is_no_obstacle():
    model = flat_model(moves_to([2, 1, 2], [2, 2, 2]), [[3, 1, 0], [0, 0, 0]], ends=[2])
    assert Exact().plan(model).start_value == pytest.approx(3)
    with pytest.raises(fg.ModelError, match="no limit: from the state {'x': 1}"):
        Exact(reachable=False).plan(model)


def test_a_policy_that_never_ends_has_a_total_only_if_it_stops_earning():
    assert Exact().evaluate(lambda state: 0, gambler(goal=10)).start_value == 0
    with pytest.raises(fg.PlanningError, match="may never end"):
        Exact().evaluate(lambda state: 0, slippery_grid(3))

"""FVI without a discount, and on flat models."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.toy_text.frozen_lake import generate_random_map

import factored_gym as fg
from factored_gym.envs import sysadmin_model
from factored_gym.planners import ALP, FVI, Exact
from tests.undiscounted_examples import flat_model, four_by_three, gambler, moves_to, slippery_grid


@pytest.mark.parametrize("basis", [None, "full"])
def test_the_textbook_totals(basis):
    assert FVI(basis).plan(four_by_three()).start_value == pytest.approx(0.705, abs=5e-4)
    plan = FVI(basis).plan(gambler(goal=20))
    assert (plan.planner, plan.converged, plan.gain) == ("FVI", True, None)
    assert plan.start_value == pytest.approx(0.4, abs=1e-6)
    assert plan.policy(np.arange(1, 20)[:, None]).min() > 0


def test_a_shortest_path_is_fitted():
    plan = FVI(exact=False).plan(slippery_grid(12, dimensions=3))
    assert (plan.method, plan.converged) == ("auto", True)
    assert plan.start_value == pytest.approx(-3 * 11 / 0.8, rel=1e-3)
    assert Exact().evaluate(plan, plan.model).start_value == pytest.approx(-3 * 11 / 0.8, rel=1e-3)


@pytest.mark.parametrize("dynamics", ["classic", "ippc"])
def test_the_average_reward_is_fitted(dynamics):
    model = sysadmin_model(8, dynamics=dynamics).replace(criterion="average")
    plan = FVI("pairs", rounds=2).plan(model)
    earned = Exact().evaluate(plan, model).gain
    assert earned >= 0.99 * Exact().plan(model).gain
    assert plan.gain == pytest.approx(earned, rel=0.005)
    assert plan.rounds[-1].score.mean == pytest.approx(earned, rel=0.03)
    assert plan.start_value == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize("basis", [None, "full"])
def test_a_periodic_chain_settles(basis):
    plan = FVI(basis).plan(flat_model(moves_to([1, 2, 0], [0, 1, 2]), [[0, 0, 6], [1, 1, 1]]))
    assert (plan.converged, plan.gain) == (True, pytest.approx(2))


@pytest.mark.parametrize("cost", [1, 0])
def test_episodes_that_cannot_end_get_a_message_from_every_planner(cost):
    model = flat_model(moves_to([1, 0, 2]), [[-cost, -cost, 0]], ends=[2])
    for planner in (Exact("value_iteration"), Exact("policy_iteration"), Exact(reachable=True), FVI(), FVI("full")):
        with pytest.raises(fg.ModelError, match="episodes cannot end"):
            planner.plan(model)
    for planner in (ALP(), ALP(constraints="sampled")):
        with pytest.raises(fg.PlanningError, match="episodes cannot end"):
            planner.plan(model)


def test_a_model_too_large_to_search_gets_a_warning_if_its_episodes_do_not_end():
    coins = [f"coin{k}" for k in range(30)]
    model = fg.FactoredMDP(
        dict.fromkeys(["over", *coins], 2),
        ["wait"],
        [fg.Transition("over", ["over"], np.eye(2)), *(fg.Transition(coin, [], [0.5, 0.5]) for coin in coins)],
        [fg.Reward([], -1)],
        dict.fromkeys(["over", *coins], 0),
        discount=1,
        terminals=[fg.Terminal(["over"], [False, True])],
    )
    with pytest.warns(fg.ConvergenceWarning, match="100% of this plan's episodes did not end"):
        assert not FVI([["over"]], n_samples=300, max_iterations=100).plan(model).converged


def test_the_papers_algorithm_says_why_it_needs_a_discount():
    for model in (four_by_three(), sysadmin_model(3).replace(criterion="average")):
        with pytest.raises(fg.InputError, match="convergence rests on the discount"):
            FVI(projection="normalized").plan(model)


@pytest.mark.parametrize(("size", "discount", "max_features"), [(12, 0.99, 100), (14, 0.5, 1500)])
def test_a_flat_model_that_is_large_or_has_faint_values_gets_a_table(size, discount, max_features):
    lake = gym.make("FrozenLake-v1", desc=generate_random_map(size, 0.9, seed=1))
    model = fg.from_gymnasium(lake, discount)
    flat = fg.planners.to_arrays(model)
    values = np.zeros(model.n_states)
    for _ in range(3000):
        values = (flat.rewards.T + discount * flat.transitions @ values).max(axis=0)
    plan = FVI(max_features=max_features).plan(model)
    assert plan.method == "table"
    for found in (plan, Exact().evaluate(plan, model), Exact("policy_iteration").plan(model)):
        assert found.start_value == pytest.approx(values[0], rel=1e-4, abs=0)
    assert plan.basis.features([0]) @ plan.weights == plan.start_value

"""Each task against its written rules."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import factored_gym as fg
from factored_gym.envs import sysadmin_model
from factored_gym.planners import Exact, to_arrays


def step(name, state, action, **settings):
    env = gym.make(f"factored_gym/{name}", **settings)
    model = fg.model_of(env)
    env.reset(seed=0, options={"state": dict.fromkeys(model.variables, 0) | state})
    observation, reward, *_ = env.step(model.actions.index(action))
    return {
        name: value
        for (name, value), index in zip(model.decode(observation).items(), observation, strict=True)
        if index
    }, reward


@pytest.mark.parametrize(
    ("topology", "n", "parents"),
    [
        ("ring", 4, [[3], [0], [1], [2]]),
        ("ring", 1, [[]]),
        ("bidirectional_ring", 4, [[3, 1], [0, 2], [1, 3], [2, 0]]),
        ("bidirectional_ring", 2, [[1], [0]]),
        ("star", 4, [[], [0], [0], [0]]),
        ("three_legs", 7, [[], [0], [0], [0], [1], [2], [3]]),
        ("ring_of_rings", 9, [[2, 6], [0], [1], [5, 0], [3], [4], [8, 3], [6], [7]]),
        ("grid", 5, [[], [0], [1], [0], [3, 1]]),
    ],
)
def test_sysadmin_topologies(topology, n, parents):
    assert sysadmin_model(n, topology) == sysadmin_model(topology=parents)
    env = gym.make("factored_gym/SysAdmin-v0", n_machines=n, topology=topology, render_mode="rgb_array")
    env.reset()
    assert env.render().shape == (464, 400, 3)


@pytest.mark.parametrize(
    ("dynamics", "up", "reward"), [("classic", [0.9, 1, 0.07], 2), ("ippc", [0.95, 1, 0.05], 0.25)]
)
def test_sysadmin_dynamics(dynamics, up, reward):
    flat = to_arrays(sysadmin_model(topology=[[], [0], [0, 1]], dynamics=dynamics))
    only_first_running, reboot_second = 0b100, 2
    assert flat.transitions[reboot_second, only_first_running] @ flat.states == pytest.approx(up)
    assert flat.rewards[only_first_running, reboot_second] == reward


@pytest.mark.parametrize(
    ("state", "action", "following", "reward"),
    [
        ({"lane": 1, "slow_2_1": 1, "fast_0_2": 1}, "right", {"lane": 2, "slow_2_0": 1, "fast_0_1": 1}, 0.1),
        ({"lane": 3, "slow_3_0": 1}, "right", {"lane": 3}, -10),
        ({"lane": 1, "fast_1_0": 1, "fast_2_0": 1}, "stay", {"lane": 1, "fast_1_0": 1}, -1),
        ({"lane": 1, "fast_1_0": 1, "slow_1_0": 1}, "left", {}, -11),
    ],
)
def test_highway_dynamics(state, action, following, reward):
    assert step("Highway-v0", state, action, slow_traffic=0, fast_traffic=0) == (
        following,
        pytest.approx(reward),
    )


@pytest.mark.parametrize(
    ("state", "action", "following", "reward"),
    [
        ({"main_0": 2, "main_7": 1, "side_1": 1}, "hold", {"main_0": 1, "main_1": 1, "side_1": 1}, -4),
        ({"main_0": 1, "main_1": 3}, "hold", {"main_0": 1, "main_1": 2, "main_2": 1}, -6),
        ({"main_2": 1, "side_2": 1}, "switch_2", {"green_2": "side", "main_2": 1, "side_2": 1}, -3),
        (
            {"green_2": "side", "main_2": 1, "side_2": 2},
            "hold",
            {"green_2": "side", "main_2": 1, "side_2": 1},
            -3,
        ),
    ],
)
def test_intersections_dynamics(state, action, following, reward):
    assert step("Intersections-v0", state, action, main_traffic=0, side_traffic=0) == (following, reward)


def test_coffee_robot_dynamics():
    flat = to_arrays(gym.make("factored_gym/CoffeeRobot-v0"))
    cup_in_rainy_office, go, deliver = 0b010100, 0, 2
    assert flat.transitions[deliver, cup_in_rainy_office] @ flat.states == pytest.approx([0.8, 0, 0, 0.98, 0, 0])
    assert flat.transitions[go, cup_in_rainy_office] @ flat.states == pytest.approx([0, 1, 0.9, 0.98, 0, 0.9])
    assert np.unique(flat.rewards).tolist() == [0, 0.1, 0.9, 1]


@pytest.mark.parametrize(("dynamics", "expected"), [("classic", 0.5 + 0.4 * 20 / 50), ("ippc", 0.45 + 0.5 * 21 / 51)])
def test_a_machine_may_have_fifty_parents(dynamics, expected):
    topology = [list(range(1, 51)), *[[]] * 50, [1]]
    envs = gym.make_vec("factored_gym/SysAdmin-v0", 4000, topology=topology, dynamics=dynamics)
    envs.reset(seed=0, options={"state": np.arange(52) <= 20})
    assert envs.step(np.zeros(4000, dtype=int))[0][:, 0].mean() == pytest.approx(expected, abs=0.025)
    env = gym.make("factored_gym/SysAdmin-v0", topology=topology, dynamics="ippc")
    assert fg.heuristic_policy(env)([1, 1, 0, *[1] * 48, 0]) == 3  # machine 2 has a child, through the sum


@pytest.mark.parametrize(
    ("settings", "state", "order", "following", "reward"),
    [
        ({}, [2, 3, 1, 7], 4, [5, 1, 4, 0], -5),
        ({"order_cost": 2.5}, [-4, 1, 0, 0], 1, [-3, 0, 1, 1], -27 - 2.5),
        ({"order_cost": 2.5}, [19, 6, 0, 0], 0, [20, 0, 0, 1], -25),
        ({"lead_time": 0}, [-1, 3], 4, [3, 4], -3),
    ],
)
def test_inventory_without_demand(settings, state, order, following, reward):
    env = gym.make("factored_gym/Inventory-v0", mean_demand=0, **settings)
    model = fg.model_of(env)
    env.reset(seed=0, options={"state": dict(zip(model.variables, state, strict=True))})
    observation, paid, *_ = env.step(order)
    assert (list(model.decode(observation).values()), paid) == (following, reward)


def test_one_seasonal_demand_reaches_both_the_stock_and_the_reward():
    envs = gym.make_vec("factored_gym/Inventory-v0", 4000, lead_time=0)
    for stock, season, mean in [(20, 2, 3 * 1.8), (20, 6, 3 * 0.2)]:
        envs.reset(seed=0, options={"state": {"stock": stock, "season": season}})
        observations, rewards, *_ = envs.step(np.zeros(4000, dtype=int))
        left = observations[:, 0] - 10
        assert (rewards == -left).all()
        assert [(stock - left).mean(), left.var()] == pytest.approx([mean, mean], rel=0.08)
    envs.reset(seed=0, options={"state": {"stock": -10, "season": 0}})
    assert envs.step(np.zeros(4000, dtype=int))[1].mean() == pytest.approx(-90 - 45 * 3, rel=0.02)


@pytest.mark.parametrize("lead_time", [0, 1])
def test_the_base_stock_rule_is_optimal_for_steady_demand(lead_time):
    settings = {"n_seasons": 1, "mean_demand": 1, "max_order": 8, "capacity": 10, "max_backlog": 12}
    env = gym.make("factored_gym/Inventory-v0", lead_time=lead_time, **settings)
    level = stats.poisson.ppf(0.9, lead_time + 1)
    policy = fg.heuristic_policy(env)
    assert policy([12 - 1, *[2] * lead_time, 0]) == level + 1 - 2 * lead_time
    assert Exact().evaluate(policy, env).start_value == pytest.approx(Exact().plan(env).start_value)


def test_epidemic_dynamics():
    settings = {"infection": 0.5, "outside_infection": 0.2, "recovery": 0.3, "beds": 1, "overflow_cost": 10}
    env = gym.make("factored_gym/Epidemic-v0", n_people=5, contacts=[(0, 1), (1, 2), (2, 1), (2, 3)], **settings)
    flat, first_and_third_ill, treat_third = to_arrays(env), 0b10100, 3
    ill_next = flat.transitions[treat_third, first_and_third_ill] @ flat.states
    assert ill_next == pytest.approx([0.7, 1 - 0.8 * 0.25, 0, 1 - 0.8 * 0.5, 0.2])
    assert flat.rewards[[0, 0b10000, first_and_third_ill, 0b11111], 0].tolist() == [0, -1, -12, -45]
    assert fg.heuristic_policy(env)([[1, 0, 1, 0, 1], [0, 0, 0, 0, 1], [0] * 5]).tolist() == [3, 5, 0]

"""Each task against its written rules."""

import gymnasium as gym
import numpy as np
import pytest

import factored_gym as fg
from factored_gym.envs import sysadmin_model
from factored_gym.planners import to_arrays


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

"""Narrow integers in a batch, and the products that one decision skips."""

import itertools

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.planners import Plan
from factored_gym.planners.values.linear import LinearValue, make_basis


@pytest.mark.parametrize("size", [127, 179, 180, 182, 255, 256, 257])
def test_the_last_cells_are_found_on_both_sides_of_each_integer_types_limit(size):
    model = fg.FactoredMDP(
        {"place": size},
        ["back"],
        [fg.Transition("place", ["place"], np.roll(np.eye(size), -1, axis=1))],
        [fg.Reward(["place"], np.arange(size))],
        {"place": 0},
        discount=0.9,
    )
    envs = fg.FactoredVectorEnv(model, 2)
    envs.reset(seed=0)
    assert envs.step([0, 0])[0].tolist() == [[size - 1]] * 2
    observations, rewards, *_ = envs.step([0, 0])
    assert (observations.tolist(), rewards.tolist()) == ([[size - 2]] * 2, [size - 1] * 2)


def test_one_decision_among_many_certain_values_is_the_best():
    names, random = [f"lamp_{i}" for i in range(10)], np.random.default_rng(0)
    switches = {name: {f"switch_{i % 3}": [[0, 1], [1, 0]]} for i, name in enumerate(names)}
    model = fg.FactoredMDP(
        dict.fromkeys(names, 2),
        ["wait", "switch_0", "switch_1", "switch_2"],
        [fg.Transition(name, [name], np.eye(2), switches[name]) for name in names],
        [fg.Reward([], 0)],
        dict.fromkeys(names, 0),
        discount=0.9,
    )
    basis = make_basis(model, "full")
    plan = Plan(LinearValue(basis, random.normal(size=len(basis))), "FVI", "auto", "converged", "none", "")
    flips = np.array([np.arange(10) % 3 == k for k in (-1, 0, 1, 2)])
    for state in np.array(list(itertools.product([0, 1], repeat=10)))[::7]:
        assert plan.policy(state) == plan.value(state ^ flips).argmax()
    assert plan.lookahead._one_state._sparse is not None

"""The batched VecEnv, held to Stable-Baselines3's own DummyVecEnv."""

import copy

import gymnasium as gym
import numpy as np
import pytest
from sb3_contrib.common.maskable.utils import get_action_masks, is_masking_supported
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv

import factored_gym as fg
from factored_gym.agents import make_sb3_vec_env
from tests.brute_force import random_case


def both(env, n=3):
    return make_sb3_vec_env(env, n), DummyVecEnv([lambda: copy.deepcopy(env)] * n)


@pytest.mark.parametrize("seed", range(6))
def test_it_gives_what_a_dummy_vec_env_gives(seed):
    model, flat = random_case(seed)
    pair = both(gym.wrappers.TimeLimit(fg.FactoredEnv(model), 5))
    live = flat.states[flat.legal.any(axis=1) & ~flat.terminal]

    def transcript(envs):
        random, seen = np.random.default_rng(0), []
        assert is_masking_supported(envs)
        for new_seed, options in [(3, None), (None, None), (None, {"state": live[-1]}), (None, None), (9, "each")]:
            if new_seed is not None:
                envs.seed(new_seed)
            envs.set_options([{"state": live[0]}, {}, {"state": live[-1]}] if options == "each" else options)
            seen.append(envs.reset())
            for _ in range(12):
                seen += [get_action_masks(envs), [info.get("action_mask") for info in envs.reset_infos]]
                seen.append(envs.step(random.integers(model.n_actions, size=3)))
        return seen

    np.testing.assert_equal(*map(transcript, pair))


def test_attributes_wrappers_and_pictures_are_as_in_a_dummy_vec_env():
    def answers(envs):
        envs.seed(0)
        envs.reset()
        envs.step(np.arange(3))
        envs.set_attr("note", 5, indices=[1])
        wrapped = [envs.env_is_wrapped(kind) for kind in (gym.wrappers.TimeLimit, Monitor)]
        attributes = [envs.get_attr("note", 1), envs.has_attr("note"), envs.get_attr("model"), envs.render_mode]
        return [wrapped, attributes, envs.render(), envs.env_method("render", indices=2), envs.metadata["render_fps"]]

    env = gym.make("factored_gym/SysAdminRing-v0", n_machines=3, render_mode="rgb_array")
    np.testing.assert_equal(*map(answers, both(env)))
    with pytest.raises(fg.InputError, match="'strict' is fixed"):
        make_sb3_vec_env(env).set_attr("strict", True)


def test_copies_of_a_wrapped_env_that_was_seeded_do_not_repeat_each_other():
    env = gym.wrappers.TransformReward(gym.make("factored_gym/Highway-v0"), float)
    env.reset(seed=0)
    envs = make_sb3_vec_env(env, 2)
    envs.reset()
    roads = np.array([envs.step(np.zeros(2, dtype=int))[0] for _ in range(30)])
    assert not np.array_equal(roads[:, 0], roads[:, 1])

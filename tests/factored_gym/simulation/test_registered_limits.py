"""What Gymnasium's registry adds to an env, or passes on to it."""

import json
import warnings

import gymnasium as gym
import pytest

import factored_gym as fg
from factored_gym.cli import main

RING = "factored_gym/SysAdminRing-v0"
MAKERS = {
    "make": lambda **settings: gym.make(RING, n_machines=3, **settings),
    "make_vec": lambda **settings: gym.make_vec(RING, 2, n_machines=3, **settings),
    "sync": lambda **settings: gym.make_vec(RING, 2, "sync", n_machines=3, **settings),
}


@pytest.mark.parametrize("make", MAKERS.values(), ids=MAKERS)
def test_a_horizon_beyond_the_registered_limit_is_played_or_warned_of(make):
    with pytest.warns(fg.ModelWarning, match="after 200 steps.*max_episode_steps=201"):
        make(horizon=201)
    with warnings.catch_warnings():
        warnings.simplefilter("error", fg.ModelWarning)
        for horizon, limit, length in [(201, 201, 201), (201, -1, 201), (201, 7, 7), (200, None, 200)]:
            env = make(horizon=horizon, **({"max_episode_steps": limit} if limit else {}))
            assert fg.evaluate(lambda observation: 0, env, 1).lengths.tolist() == [length]


def test_evaluate_warns_where_another_envs_limit_cuts_a_plans_horizon():
    env = gym.make("FrozenLake-v1")
    policy = fg.RandomPolicy(fg.from_gymnasium(env, discount=1, horizon=150))
    with pytest.warns(fg.ModelWarning, match="after 100 steps, before the horizon of 150"):
        fg.evaluate(policy, env, 1)


@pytest.mark.parametrize("target", ["CoffeeRobot-v0", "FrozenLake-v1 --discount 1"])
def test_the_command_plays_the_whole_horizon(capsys, target):
    assert main(f"evaluate {target} --set horizon=230 --policy random --episodes 2 --json".split()) == 0
    out, err = capsys.readouterr()
    assert (json.loads(out)["evaluation"]["max_steps"], err) == (230, "")


def test_a_registered_model_can_be_strict_in_a_vector_env(monkeypatch):
    monkeypatch.setitem(gym.registry, "own/Crew-v0", gym.spec(RING))  # so that it is taken out again
    del gym.registry["own/Crew-v0"]
    fg.register("own/Crew-v0", fg.envs.sysadmin_model(3, max_reboots=2), 10)
    envs = gym.make_vec("own/Crew-v0", 2, strict=True)
    envs.reset(seed=0)
    with pytest.raises(fg.InputError, match="illegal in env 1"):
        envs.step([[1, 1, 0], [1, 1, 1]])

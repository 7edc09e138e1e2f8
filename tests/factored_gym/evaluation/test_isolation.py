"""What a policy does to its arrays, or another thread to the policy, changes no return."""

import time
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest

import factored_gym as fg
from factored_gym.planners import Exact


def counter():
    """Counts 1, 2, 3 and pays the count: 6 in all, whatever is done."""
    return fg.FactoredMDP(
        {"count": 5},
        ["wait"],
        [fg.Transition("count", ["count"], lambda count: min(count + 1, 4))],
        [fg.Reward(["count"], lambda count: count)],
        {"count": 1},
        horizon=3,
    )


class Eraser(fg.Policy):
    def act(self, observations, t):
        observations[:] = 0
        return np.zeros(len(observations), dtype=int)


def erase_all(observations, action_masks):
    assert action_masks.all()
    observations[:], action_masks[:] = 0, False
    return np.zeros(len(observations), dtype=int)


erase_all.batched = True


@pytest.mark.parametrize("policy", [Eraser(counter()), erase_all], ids=["Policy", "function"])
def test_a_policy_may_write_into_its_observations_and_masks(policy):
    model = counter()
    for env in (model, gym.vector.SyncVectorEnv([lambda: fg.FactoredEnv(model)] * 2, copy=False)):
        assert fg.evaluate(policy, env, 4).returns.tolist() == [6] * 4
    assert Exact().evaluate(policy, model).start_value == 6
    assert fg.certify(policy, model, 4).lower == pytest.approx(6)


def test_a_picture_shows_the_states_that_were_played():
    assert "earn 6 in all" in fg.plot_episode(Eraser(counter())).get_suptitle()


def test_a_policy_may_use_one_array_for_all_its_actions():
    model, room = fg.envs.sysadmin_model(3, max_reboots=3), np.zeros(3, dtype=np.int64)
    reusing = Exact().evaluate(lambda observation: np.subtract(1, observation, out=room), model)
    assert reusing.start_value == Exact().evaluate(lambda observation: 1 - observation, model).start_value


class Dawdler(fg.RandomPolicy):
    def act(self, observations, t):
        time.sleep(0.001)  # lets the other thread run
        return super().act(observations, t)


@pytest.mark.parametrize("as_given", [lambda policy: policy, lambda policy: policy.predict], ids=["itself", "predict"])
def test_threads_that_share_a_random_policy_get_the_returns_of_their_own_seeds(as_given):
    model = fg.envs.sysadmin_model(3, horizon=10)
    shared = as_given(Dawdler(model))
    alone = [fg.evaluate(fg.RandomPolicy(model), model, 5, seed).returns.tolist() for seed in range(4)]
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(lambda seed: fg.evaluate(shared, model, 5, seed).returns.tolist(), range(4))) == alone

"""Gymnasium's masks reach a policy in sb3-contrib's layout, and sb3-contrib's reach ours."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.spaces import Dict, Discrete, MultiBinary, MultiDiscrete, Tuple

import factored_gym as fg
from factored_gym.planners import Exact
from tests.examples import pump


def bits(text):
    return np.array(list(map(int, text)), dtype=np.int8)


class OneStep(gym.Env):
    observation_space = Discrete(1)

    def __init__(self, actions, mask, by_method=False):
        self.action_space = actions
        self._info = {} if mask is None or by_method else {"action_mask": mask}
        if by_method:
            self.action_masks = lambda: mask

    def reset(self, *, seed=None, options=None):
        return 0, dict(self._info)

    def step(self, action):
        return 0, 1.0, True, False, dict(self._info)


def masks_seen(env, actions):
    seen = []

    def policy(observation, action_masks):
        seen.append("".join(map(str, action_masks.astype(int))))
        return actions.sample()

    fg.evaluate(policy, env, 2)
    return seen


@pytest.mark.parametrize(
    ("actions", "mask", "expected"),
    [
        (MultiDiscrete([3, 3]), (bits("110"), bits("011")), "110011"),
        (MultiDiscrete([2, 3]), (bits("10"), bits("011")), "10011"),
        (MultiDiscrete([2, 3]), [[1, 0], [0, 1, 1]], "10011"),
        (MultiDiscrete([2, 3]), bits("10011"), "10011"),
        (MultiDiscrete([[2, 1], [1, 3]]), ((bits("10"), bits("1")), (bits("1"), bits("010"))), "1011010"),
        (Tuple([Discrete(2), MultiDiscrete([1, 2])]), (None, (bits("1"), bits("01"))), "11101"),
        (Dict(a=Discrete(2), b=Discrete(3)), {"b": bits("001"), "a": bits("10")}, "10001"),
        (MultiDiscrete([2, 3]), None, "11111"),
        (MultiBinary(3), None, "111111"),
        (Tuple([Discrete(2), Discrete(1)]), None, "111"),
    ],
)
@pytest.mark.parametrize("by_method", [False, True])
def test_the_masks_of_an_actions_parts_come_end_to_end(actions, mask, expected, by_method):
    def make():
        return OneStep(actions, mask, by_method)

    for env in (make(), gym.vector.SyncVectorEnv([make] * 2)):
        assert masks_seen(env, actions) == [expected] * 2


def test_a_copy_without_a_mask_allows_everything():
    actions = MultiDiscrete([2, 3])
    envs = gym.vector.SyncVectorEnv([lambda m=mask: OneStep(actions, m) for mask in (None, (bits("10"), bits("011")))])
    assert masks_seen(envs, actions) == ["11111", "10011"]


@pytest.mark.parametrize("settings", [{}, {"max_reboots": 2}])
def test_sb3_contrib_plays_a_plan_as_the_env_does(settings):
    from sb3_contrib.common.maskable.evaluation import evaluate_policy

    env = gym.make("factored_gym/SysAdminRing-v0", n_machines=3, horizon=5, **settings)
    policy, total = Exact().plan(env).policy, 0
    env.reset(seed=3)
    observation, _ = env.reset()
    for t in range(5):
        observation, reward, *_ = env.step(policy(observation, t))
        total += reward
    env.reset(seed=3)
    assert evaluate_policy(policy, env, 1, warn=False)[0] == pytest.approx(total)


def test_predict_refuses_masks_with_a_rule_that_its_model_lacks():
    policy = fg.MyopicPolicy(pump())  # which never pays for a repair
    assert policy.predict([0, 0], action_masks=[True, False])[0] == 0
    with pytest.raises(fg.InputError, match="forbid the policy's action"):
        policy.predict([[0, 0], [1, 1]], action_masks=[[True, True], [False, True]])
    with pytest.raises(fg.InputError, match=r"shape \(2,\)"):
        policy.predict([0, 0], action_masks=[True] * 3)

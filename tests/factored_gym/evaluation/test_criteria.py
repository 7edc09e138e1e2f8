"""Reward per step, and the total reward until the end."""

import gymnasium as gym
import numpy as np
import pytest

import factored_gym as fg
from tests.examples import coin_flips, pump


def weather():
    """Sunny a quarter of the time in the long run, and always at the start. Only the sun pays."""
    return fg.FactoredMDP(
        {"sun": 2},
        ["wait"],
        [fg.Transition("sun", ["sun"], [[0.9, 0.1], [0.3, 0.7]])],
        [fg.Reward(["sun"], [0, 1])],
        {"sun": 1},
        criterion="average",
    )


def corridor(length, **changes):
    """Walking costs 1 a step until the last cell. The position is kept in two digits."""
    return fg.FactoredMDP(
        {"units": 50, "fifties": length // 50 + 1},
        ["stand", "walk"],
        [
            fg.Transition("units", ["units"], np.eye(50), {"walk": lambda units: (units + 1) % 50}),
            fg.Transition(
                "fifties",
                ["fifties"],
                lambda fifties: fifties,
                {"walk": fg.Override(["units", "fifties"], lambda u, f: min(f + (u == 49), length // 50))},
            ),
        ],
        [fg.Reward([], 0, {"walk": -1})],
        {"units": 0, "fifties": 0},
        discount=1,
        terminals=[fg.Terminal(["fifties"], lambda fifties: fifties == length // 50)],
    ).replace(**changes)


class Always(fg.Policy):
    def __init__(self, model, action):
        super().__init__(model)
        self.action, self.calls = action, 0

    def act(self, observations, t):
        self.calls += 1
        return np.full(len(observations), self.action)


def test_reward_per_step_is_the_stationary_mean():
    result = fg.evaluate(Always(weather(), 0), weather(), 200)
    assert result.mean == pytest.approx(0.25, abs=4 * result.stderr)
    assert result.stderr < 0.003
    assert (result.criterion, result.max_steps, result.warm_up) == ("average", 1000, 200)
    assert "reward per step 0.2" in repr(result)
    assert "steps 201 to 1,000" in repr(result)


def test_the_interval_of_the_reward_per_step_covers_the_truth():
    model = weather()
    returns = fg.evaluate(Always(model, 0), model, 6000, max_steps=100).returns
    intervals = [fg.Estimate.of(sample).interval() for sample in returns.reshape(300, 20)]
    assert 0.91 < np.mean([low < 0.25 < high for low, high in intervals]) < 0.99


def test_the_warm_up_is_left_out():
    model = pump(rewards=[fg.Reward([], 0, {"repair": 1})], criterion="average", discount=None)

    def late(observation, t):
        return int(t >= 4)

    assert fg.evaluate(late, model, 2, max_steps=10, warm_up=0).mean == 0.6
    assert fg.evaluate(late, model, 2, max_steps=10, warm_up=2).mean == 0.75
    assert fg.evaluate(late, gym.wrappers.TimeLimit(fg.FactoredEnv(model), 10), 2).mean == 0.75
    assert fg.evaluate(late, model, 2, max_steps=5, discount=0.5).mean == 0.5**4
    assert fg.evaluate(late, model, 1, warm_up=300).max_steps == 1500
    with pytest.raises(fg.InputError, match="leaves no step"):
        fg.evaluate(late, model, max_steps=10, warm_up=10)
    with pytest.raises(fg.InputError, match="criterion='average'"):
        fg.evaluate(late, pump(), warm_up=10)


def test_a_policy_for_another_criterion_is_refused():
    with pytest.raises(fg.InputError, match="differ in their criterion"):
        fg.evaluate(fg.MyopicPolicy(weather().replace(discount=0.9)), weather())


def test_the_total_reward_until_the_end():
    model = coin_flips(discount=1)
    result = fg.evaluate(Always(model, 0), model)
    assert result.mean == pytest.approx(4, abs=4 * result.stderr)


def test_long_episodes_are_not_mistaken_for_endless_ones():
    model = corridor(3200)
    assert fg.evaluate(Always(model, 1), model, 2).mean == -3200
    model = coin_flips(discount=1, transitions=[fg.Transition("over", [], [0.999, 0.001])])
    assert fg.evaluate(Always(model, 0), model, 30).lengths.max() > 1000


@pytest.mark.parametrize("in_copies", [False, True])
def test_episodes_that_do_not_end_are_reported_early(in_copies):
    model = corridor(100)
    env = gym.vector.SyncVectorEnv([lambda: fg.FactoredEnv(model)] * 2) if in_copies else model
    policy = Always(model, 0)
    with pytest.raises(fg.InputError, match="did not end.*max_steps"):
        fg.evaluate(policy, env, 2)
    assert policy.calls <= 3000
    assert fg.evaluate(policy, model, 2, max_steps=1200).lengths.tolist() == [1200, 1200]


def test_an_env_whose_first_episode_does_not_end_plays_no_second():
    class Treadmill(gym.Env):
        observation_space = action_space = gym.spaces.Discrete(1)
        resets = 0

        def reset(self, *, seed=None, options=None):
            self.resets += 1
            return 0, {}

        def step(self, action):
            return 0, 1.0, False, False, {}

    env = Treadmill()
    with pytest.raises(fg.InputError, match="did not end within 100,000 steps"):
        fg.evaluate(lambda observation: 0, env)
    assert env.resets == 1

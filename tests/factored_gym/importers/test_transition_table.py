import gymnasium as gym
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.envs.toy_text.frozen_lake import FrozenLakeEnv, generate_random_map
from scipy import sparse

import factored_gym as fg
from factored_gym.planners import FVI, Exact
from tests.examples import toy_text


def optimal_values(table, discount):
    values = np.zeros(len(table))
    while True:
        backed_up = [
            max(
                sum(p * (r + discount * values[s] * (not done)) for p, s, r, done in outcomes)
                for outcomes in table[state].values()
            )
            for state in range(len(table))
        ]
        if np.abs(backed_up - values).max() < 1e-11:
            return values
        values = np.array(backed_up)


@pytest.mark.parametrize("planner", [Exact(), FVI()], ids=["exact", "fvi"])
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("FrozenLake", {}),
        ("FrozenLake8x8", {}),
        ("Taxi", {}),
        ("CliffWalking", {}),
        ("CliffWalking", {"is_slippery": True}),
    ],
)
def test_the_policy_is_optimal_in_the_original_env(name, settings, planner):
    env = toy_text(name, max_episode_steps=400, **settings)
    plan, expected = (
        planner.plan(fg.from_gymnasium(env, discount=0.97)),
        optimal_values(env.unwrapped.P, 0.97),
    )
    assert Exact().evaluate(plan, plan.model).value(np.arange(len(expected))) == pytest.approx(expected, abs=1e-5)
    result = fg.evaluate(plan.policy, env, 200)
    assert result.discount == 0.97
    assert result.mean == pytest.approx(env.unwrapped.initial_state_distrib @ expected, abs=4 * result.stderr + 1e-4)


def test_what_the_table_does_not_describe_is_refused():
    with pytest.raises(fg.InputError, match="no transition table"):
        fg.from_gymnasium(gym.make("CartPole-v1"), discount=0.9)
    lake = gym.make("FrozenLake-v1")
    plan = Exact().plan(fg.from_gymnasium(lake, discount=0.9))
    with pytest.raises(fg.InputError, match="another model"):
        fg.evaluate(plan, gym.make("FrozenLake8x8-v1"))
    with pytest.raises(fg.InputError, match="another model"):
        fg.evaluate(plan, gym.make("FrozenLake-v1", is_slippery=False))
    lake.unwrapped.P[3][1] = [(1.0, -1, 0, False)]
    with pytest.raises(fg.ModelError, match=r"P\[3\]\[1\]"):
        fg.from_gymnasium(lake, discount=0.9)


@pytest.mark.skipif(not hasattr(toy_text("Taxi").unwrapped, "fickle_passenger"), reason="this Gymnasium has none")
def test_a_fickle_passenger_is_refused():
    with pytest.raises(fg.ModelError, match="fickle"):
        fg.from_gymnasium(toy_text("Taxi", fickle_passenger=True), discount=0.9)


class StepCost(gym.Wrapper):
    def step(self, action):
        observation, reward, *rest = self.env.step(action)
        return observation, reward - 0.05, *rest


class Jackpot(gym.RewardWrapper):
    def reward(self, reward):
        return 10 * reward


class ExploringStart(gym.Wrapper):
    def reset(self, **options):
        self.env.reset(**options)
        self.unwrapped.s = 9
        return 9, {}


class Logged(gym.Wrapper):
    def __init__(self, env):
        super().__init__(env)
        self.log = []

    def step(self, action):
        self.log.append(action)
        return self.env.step(action)

    def __getattr__(self, name):
        return getattr(self.env.unwrapped, name) if name == "P" else object.__getattribute__(self, name)


class CostlyLake(FrozenLakeEnv):
    def step(self, action):
        observation, reward, *rest = super().step(action)
        return observation, reward - 1, *rest


def with_rewards(table, change):
    return {
        state: {action: [(p, s, change(r), done) for p, s, r, done in outcomes] for action, outcomes in row.items()}
        for state, row in table.items()
    }


@pytest.mark.filterwarnings("error")
def test_a_wrappers_own_table_and_transformed_rewards_are_used():
    lake = gym.make("FrozenLake-v1")
    costly = StepCost(lake)
    costly.P = with_rewards(lake.unwrapped.P, lambda reward: reward - 0.05)
    clipped = wrappers.ClipReward(wrappers.TransformReward(costly, lambda reward: 3 * reward), max_reward=2)
    for env, table in [
        (wrappers.RecordEpisodeStatistics(costly), costly.P),
        (clipped, with_rewards(costly.P, lambda reward: min(3 * reward, 2))),
    ]:
        plan = Exact().plan(fg.from_gymnasium(env, 0.9))
        assert plan.value(np.arange(16)) == pytest.approx(optimal_values(table, 0.9), abs=1e-6)


@pytest.mark.parametrize(
    ("wrap", "evidence"),
    [
        (StepCost, "StepCost.*with reward -0.05"),
        (Jackpot, "Jackpot.*turns the reward 1 into 10"),
        (ExploringStart, "started in state 9"),
        (lambda env: wrappers.StickyAction(env, 0.3), "StickyAction.*led to state"),
        (lambda env: wrappers.TransformAction(env, lambda action: 3 - action, None), "TransformAction.*led to state"),
        (lambda env: wrappers.TransformAction(env, lambda a: a + 1, gym.spaces.Discrete(2)), "takes the actions"),
        (lambda env: wrappers.TransformObservation(env, lambda state: 63 - state, None), "started in state 63"),
        (lambda env: CostlyLake(), "CostlyLake.*with reward -1"),
    ],
)
def test_an_env_that_departs_from_its_table_is_refused(wrap, evidence):
    with pytest.raises(fg.ModelError, match=evidence):
        fg.from_gymnasium(wrap(gym.make("FrozenLake8x8-v1")), 0.9)


@pytest.mark.parametrize("wrapper", [Logged, wrappers.FlattenObservation])
def test_a_wrapper_that_may_be_harmless_gets_a_warning_and_is_left_untouched(wrapper):
    lake = gym.make("FrozenLake-v1")
    env = wrapper(lake)
    with pytest.warns(UserWarning, match=f"leaves out whatever {wrapper.__name__} may change"):
        assert fg.from_gymnasium(env, 0.9) == fg.from_gymnasium(lake, 0.9)
    assert not lake.get_wrapper_attr("has_reset")
    assert not vars(env).get("log")


def test_a_large_env_gets_sparse_tables_and_the_same_values():
    small, large = (gym.make("FrozenLake-v1", desc=generate_random_map(side, 0.95, seed=1)) for side in (32, 33))
    assert isinstance(fg.from_gymnasium(small, 0.9).transitions[0].table, np.ndarray)
    fg.set_memory_limit("8MiB")  # less than one dense table
    model = fg.from_gymnasium(large, 0.7)
    assert sparse.issparse(model.transitions[0].table)
    values = Exact().plan(model).value(np.arange(33**2))
    assert values == pytest.approx(optimal_values(large.unwrapped.P, 0.7), abs=1e-6)

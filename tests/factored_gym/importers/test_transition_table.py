import gymnasium as gym
import numpy as np
import pytest

import factored_gym as fg
from factored_gym.planners import FVI, Exact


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
    "env_id", ["FrozenLake-v1", "FrozenLake8x8-v1", "Taxi-v4", "CliffWalking-v1", "CliffWalkingSlippery-v1"]
)
def test_the_policy_is_optimal_in_the_original_env(env_id, planner):
    env = gym.make(env_id, max_episode_steps=400)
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
    with pytest.raises(fg.ModelError, match="fickle"):
        fg.from_gymnasium(gym.make("Taxi-v4", fickle_passenger=True), discount=0.9)
    lake = gym.make("FrozenLake-v1")
    plan = Exact().plan(fg.from_gymnasium(lake, discount=0.9))
    with pytest.raises(fg.InputError, match="another model"):
        fg.evaluate(plan, gym.make("FrozenLake8x8-v1"))
    with pytest.raises(fg.InputError, match="another model"):
        fg.evaluate(plan, gym.make("FrozenLake-v1", is_slippery=False))
    lake.unwrapped.P[3][1] = [(1.0, -1, 0, False)]
    with pytest.raises(fg.ModelError, match=r"P\[3\]\[1\]"):
        fg.from_gymnasium(lake, discount=0.9)

import gymnasium as gym
import numpy as np
import pytest

import factored_gym as fg
from factored_gym.agents import QLearning, RMax
from factored_gym.agents.protocol import StepCounter
from factored_gym.planners import FVI, Exact
from tests.brute_force import random_case
from tests.examples import SYSADMIN_OPTIMAL, toy_text


def ignore(steps, policy):
    pass


@pytest.mark.parametrize("seed", range(2))
def test_rmax_reaches_98_percent_of_optimal_on_the_ring_within_10000_steps(seed):
    env = StepCounter(gym.make("factored_gym/SysAdminRing-v0"))
    policy = RMax().fit(env, 10_000, seed, ignore)
    assert env.steps == 10_000
    assert Exact().evaluate(policy, env).start_value >= 0.98 * SYSADMIN_OPTIMAL["classic", "ring", 10][0]


def test_optimism_opens_a_lock_that_random_actions_never_would():
    n = 16  # one wrong step of 15 leads back to the start
    forward = np.eye(n)[np.minimum(np.arange(n) + 1, n - 1)]
    lock = fg.FactoredMDP(
        {"x": n},
        ["back", "on"],
        [fg.Transition("x", ["x"], np.eye(n)[[0] * n], {"on": forward})],
        [fg.Reward(["x"], np.eye(n)[-1])],
        {"x": 0},
        0.95,
    )
    policy = RMax(first_plan=10).fit(gym.wrappers.TimeLimit(fg.FactoredEnv(lock), 40), 3000, 0, ignore)
    assert policy(np.arange(n)[:, None]).tolist() == [1] * n


@pytest.mark.parametrize("agent", [QLearning(), RMax()], ids=["qlearning", "rmax"])
@pytest.mark.parametrize("seed", [0, 2, 5])
def test_learners_come_close_to_optimal_on_random_models(agent, seed):
    model, flat = random_case(seed, n_variables=3)
    policy = agent.fit(gym.wrappers.TimeLimit(fg.FactoredEnv(model, strict=True), 30), 15_000, seed, ignore)
    best, random = (
        flat.start @ flat.optimal_values(),
        Exact().evaluate(fg.RandomPolicy(model), model).start_value,
    )
    assert flat.start @ flat.policy_values(policy(flat.states)) >= random + 0.9 * (best - random)


def test_rmax_walks_along_the_cliff_where_every_reward_is_negative():
    model = fg.from_gymnasium(toy_text("CliffWalking"), 0.95)
    policy = RMax(known_after=5).fit(gym.wrappers.TimeLimit(fg.FactoredEnv(model), 100), 3000, 0, ignore)
    assert Exact().evaluate(policy, model).start_value == pytest.approx(-sum(0.95**t for t in range(13)))


def test_rmax_learns_taxi():
    taxi = toy_text("Taxi")
    model = fg.from_gymnasium(taxi, 0.9)
    policy = RMax().fit(gym.wrappers.TimeLimit(fg.FactoredEnv(model), 200), 20_000, 0, ignore)
    assert Exact().evaluate(policy, model).start_value == pytest.approx(Exact().plan(model).start_value)


def test_rmax_makes_one_full_plan_and_starts_the_others_from_the_last_basis(monkeypatch):
    plan, made = FVI.plan, []

    def noting(planner, model):
        made.append((planner, plan(planner, model)))
        return made[-1][1]

    monkeypatch.setattr(FVI, "plan", noting)
    RMax().fit(gym.make("factored_gym/SysAdminRing-v0", n_machines=12), 300, 0, ignore)
    assert [planner.rounds is None for planner, _ in made] == [False] * (len(made) - 1) + [True]
    (_, first), (second, _) = [pair for pair in made if pair[0].grow]
    assert second.basis is first.basis

"""`evaluate(control=plan)`. True values come from `Exact`, which other tests hold to brute force."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AutoresetMode, SyncVectorEnv

import factored_gym as fg
from factored_gym.envs import sysadmin_model
from factored_gym.evaluation.control import without_luck
from factored_gym.model.network import options
from factored_gym.planners import FVI, Exact
from factored_gym.planners.values.linear import LinearValue
from tests.arbitrary_plans import arbitrary_plan
from tests.decision_examples import relay
from tests.random_networks import random_network
from tests.undiscounted_examples import four_by_three


def first_action(model):
    """Often illegal, so that the env repairs it."""

    def policy(observations):
        return np.zeros((*np.shape(observations)[:-1], *model.spaces.action_shape), dtype=np.int64)

    return policy


def is_near(result, truth):
    return abs(result.mean - truth) < 4 * result.stderr + 1e-6


def test_the_error_falls_four_times_on_the_ring_of_30():
    env = gym.make("factored_gym/SysAdminRing-v0", n_machines=30)
    plan = FVI("graph", rounds=1).plan(env)
    plain, controlled = fg.evaluate(plan, env, 200), fg.evaluate(plan, env, 200, control=plan)
    assert controlled.stderr < plain.stderr / 4
    assert is_near(plain, controlled.mean)
    assert np.array_equal(controlled.plain_returns, plain.returns)


@pytest.mark.parametrize("joint", [False, True])
@pytest.mark.parametrize("seed", range(5))
def test_the_mean_is_the_exact_one_on_random_networks(seed, joint):
    model = fg.FactoredMDP(**random_network(seed, horizon=4, joint=joint))
    best, illegal = Exact().plan(model), first_action(model)
    illegal.batched = True
    for policy in (fg.RandomPolicy(model), illegal):
        truth = Exact().evaluate(policy, model).start_value
        for control in (best, arbitrary_plan(model, 1, "pairs")):
            assert is_near(fg.evaluate(policy, model, 600, control=control), truth)


@pytest.mark.parametrize(
    "model",
    [sysadmin_model(8, discount=0.5), sysadmin_model(8, horizon=5), four_by_three(), relay(), relay(joint=True)],
    ids=["discount", "horizon", "total", "step", "joint"],
)
def test_optimal_values_take_all_luck_out_of_the_optimal_policy(model):
    best = Exact().plan(model)
    result = fg.evaluate(best, model, 30, control=best)
    assert result.plain_returns.std() > 0.01
    assert result.returns == pytest.approx(best.start_value, abs=1e-4)


def test_the_reward_per_step():
    model = sysadmin_model(5).replace(criterion="average")
    best = Exact().plan(model)
    plain, controlled = (fg.evaluate(best, model, 50, max_steps=300, control=control) for control in (None, best))
    assert is_near(controlled, best.gain)
    assert controlled.stderr < plain.stderr / 4


def test_a_linearised_expectation_is_replaced_by_an_unbiased_one(monkeypatch):
    monkeypatch.setattr(options, "_WIDEST_TERM", 2)
    monkeypatch.setattr("factored_gym.model.expectation.features.options_for", options.Terms)
    model = fg.FactoredMDP(
        variables={"open": 2},
        action_variables={"left": 2, "right": 2},
        transitions=[
            fg.Transition("open", ["left", "right"], lambda a, b: {1: 0.1 + 0.7 * a * b, 0: 0.9 - 0.7 * a * b})
        ],
        rewards=[fg.Reward(["open"], [0, 1])],
        start={"open": 0},
        horizon=2,
    )
    control = arbitrary_plan(model)
    control = replace(control, value_function=LinearValue(control.basis, np.array([[0.0, 1.0]] * 2)))
    assert control.basis.lookahead.options.is_linearised
    result = fg.evaluate(lambda observation: [1, 1], model, 200, control=control)
    assert is_near(result, 0.8)
    assert result.returns.std() < result.plain_returns.std() / 4


@pytest.mark.parametrize("mode", list(AutoresetMode))
@pytest.mark.parametrize("joint", [False, True])
def test_every_way_of_playing_gives_the_same_returns(mode, joint):
    model = relay(joint).replace(rewards=[fg.Reward(["at"], np.arange(5.0))])
    best, policy = Exact().plan(model), first_action(model)

    def make():
        return gym.wrappers.RecordEpisodeStatistics(gym.wrappers.TimeLimit(fg.FactoredEnv(model), 3))

    alone = fg.evaluate(policy, make(), 20, control=best)
    assert alone.illegal_actions
    assert alone.returns.std() < alone.plain_returns.std()
    in_waves = fg.evaluate(policy, SyncVectorEnv([make] * 3, autoreset_mode=mode), 20, control=best)
    policy.batched = True
    assert fg.evaluate(policy, model, 20, max_steps=3, control=best).returns == pytest.approx(alone.returns)
    assert in_waves.returns == pytest.approx(alone.returns)


def test_a_poor_control_does_no_harm():
    model = sysadmin_model(6, discount=0.8)
    result = fg.evaluate(fg.RandomPolicy(model), model, 200, control=arbitrary_plan(model, size=1e4))
    assert result.returns.std() < 1.05 * result.plain_returns.std()


def test_few_skewed_episodes_leave_no_bias():
    """A slope that is fitted to all five episodes would be off by many standard errors here."""
    luck = np.random.default_rng(0).exponential(size=(4000, 5)) - 1
    means = fg.Estimate.of([without_luck(row + row**2 / 4, row).mean() for row in luck])
    assert is_near(means, 1 / 4)


def test_what_would_be_biased_is_refused():
    model = sysadmin_model(3)
    plan, env = Exact().plan(model), fg.FactoredEnv(model)
    doubled = gym.wrappers.TransformReward(env, lambda reward: 2 * reward)
    for played, message in [
        (doubled, "TransformReward"),
        (SyncVectorEnv([lambda: env, lambda: doubled]), "TransformReward"),
        (gym.wrappers.StickyAction(env, 0.5), "StickyAction"),
        (sysadmin_model(3, "star"), "another model"),
        (gym.make("FrozenLake-v1"), "does not simulate"),
    ]:
        with pytest.raises(fg.InputError, match=message):
            fg.evaluate(lambda observation: 0, played, 5, control=plan)
    with pytest.raises(fg.InputError, match="must be a plan"):
        fg.evaluate(plan, model, 5, control=plan.policy)


def test_a_certificate_uses_the_control():
    model = sysadmin_model(4, discount=0.8)
    best = Exact().plan(model)
    certificate = fg.certify(best.policy, model, 200)
    plain_margin = 1.65 * fg.Estimate.of(certificate.evaluation.plain_returns).stderr
    assert 0 < best.start_value - certificate.lower < plain_margin / 4
    rollouts = fg.certify(fg.MyopicPolicy(model), model, 200).evaluation
    assert rollouts.returns.std() < rollouts.plain_returns.std() / 1.5

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import factored_gym as fg
from factored_gym.planners import FVI, Exact
from tests.brute_force import random_case
from tests.examples import coin_flips, pump


def ring(**settings):
    return gym.make("factored_gym/SysAdminRing-v0", n_machines=4, **settings)


@pytest.mark.parametrize("seed", range(6))
def test_the_mean_is_the_brute_force_value(seed):
    model, flat = random_case(seed)
    policy = fg.MyopicPolicy(model)
    actions = policy(flat.states)
    assert flat.rewards[np.arange(len(actions)), actions] == pytest.approx(
        np.where(flat.legal, flat.rewards, -np.inf).max(axis=1)
    )
    result = fg.evaluate(policy, model, 2000, seed)
    assert result.mean == pytest.approx(flat.start @ flat.policy_values(actions), abs=4 * result.stderr + 1e-4)


@pytest.mark.parametrize("seed", range(6))
def test_batching_changes_no_return(seed):
    model = random_case(seed)[0]
    policy, env = fg.MyopicPolicy(model), gym.wrappers.TimeLimit(fg.FactoredEnv(model), 30)
    batched = fg.evaluate(policy, env, 40, seed)
    envs = gym.vector.SyncVectorEnv([lambda: gym.wrappers.TimeLimit(fg.FactoredEnv(model), 30)] * 4)
    for other in (
        fg.evaluate(policy, envs, 25, seed),
        fg.evaluate(lambda observation: policy(observation), env, 25, seed),
        fg.evaluate(policy, gym.Wrapper(env), 25, seed),
    ):
        assert other.returns == pytest.approx(batched.returns[:25], rel=1e-12)
        assert (other.lengths == batched.lengths[:25]).all()


def test_different_policies_meet_the_same_random_numbers():
    # The action changes the reward alone, so the difference is the same in every episode.
    model = pump(transitions=[fg.Transition("pump", [], [0.5, 0.5]), pump().transitions[1]], horizon=10, discount=1)
    waiting, repairing = (fg.evaluate(lambda observation, action=action: action, model, 30) for action in (0, 1))
    assert waiting.stderr > 0
    assert waiting.returns - repairing.returns == pytest.approx(np.full(30, 5.0))


def test_wrappers_count():
    policy = fg.heuristic_policy(ring())
    doubled = fg.evaluate(
        policy, gym.wrappers.TransformReward(ring(max_episode_steps=9), lambda reward: 2 * reward), 20
    )
    assert doubled.returns == pytest.approx(2 * fg.evaluate(policy, ring(max_episode_steps=9), 20).returns)
    assert set(doubled.lengths) == {9}


def test_a_subclass_that_changes_step_is_not_bypassed():
    class Taxed(fg.FactoredEnv):
        def step(self, action):
            observation, reward, *rest = super().step(action)
            return observation, reward - 1, *rest

    assert fg.evaluate(fg.RandomPolicy(coin_flips()), Taxed(coin_flips()), 10).mean == 0


@pytest.mark.parametrize("mode", ["single", "native", "NextStep", "SameStep", "Disabled"])
def test_short_episodes_get_no_extra_weight(mode):
    model = coin_flips()
    if mode in ("single", "native"):
        env = model if mode == "single" else gym.vector.VectorWrapper(fg.FactoredVectorEnv(model, 300))
    else:
        env = gym.vector.SyncVectorEnv([lambda: fg.FactoredEnv(model)] * 7, autoreset_mode=mode)
    result = fg.evaluate(fg.RandomPolicy(model), env, 2000)
    assert result.episodes == 2000
    assert result.undiscounted.mean == pytest.approx(4, abs=0.3)
    assert result.mean == pytest.approx(1 / (1 - 0.9 * 0.75), abs=0.15)


def test_the_statistics_are_students():
    result = fg.evaluate(fg.RandomPolicy(ring()), ring(), 12)
    assert result.stderr == pytest.approx(stats.sem(result.returns))
    assert result.confidence_interval == pytest.approx(stats.ttest_1samp(result.returns, 0).confidence_interval())
    assert (result.returns == fg.evaluate(fg.RandomPolicy(ring()), ring(), 12).returns).all()
    assert np.isnan(fg.evaluate(fg.RandomPolicy(ring()), ring(), 1).stderr)


def test_the_step_reaches_policies_that_declare_it():
    class Counting:
        def predict(self, observation, state=None, deterministic=False):
            assert deterministic
            return int(state == 2), (state or 0) + 1

    model = pump(rewards=[fg.Reward([], 0, {"repair": 1})], horizon=5, discount=0.5)
    assert fg.evaluate(lambda observation, t: int(t == 3), model, 2).mean == 0.5**3
    assert fg.evaluate(Counting(), model, 2).mean == 0.5**2


def test_predict_counts_the_steps_of_a_finite_horizon():
    policy, broken = Exact().plan(pump(horizon=4)).policy, np.zeros((2, 2), dtype=int)
    actions, state = policy.predict(broken)
    assert actions.tolist() == [1, 1]
    for _ in range(2):
        _, state = policy.predict(broken, state, np.array([False, False]))
    assert policy.predict(broken, state, np.array([False, True]))[0].tolist() == [
        0,
        1,
    ]  # too late to repair; not so
    with pytest.raises(fg.InputError, match="t=4 is out of range"):
        policy(broken, t=4)


def test_a_plan_for_another_model_is_refused():
    plan = FVI().plan(ring())
    with pytest.raises(fg.InputError, match="another model.*differ in their tables"):
        fg.evaluate(plan.policy, ring(dynamics="ippc"))
    with pytest.raises(fg.InputError, match="another model"):
        fg.evaluate(plan.policy, pump(), check_model=False)
    assert fg.evaluate(plan, ring(dynamics="ippc"), 50, check_model=False).mean > 60


@pytest.mark.parametrize(
    ("policy", "settings", "message"),
    [
        (FVI(), {}, r"call its .plan"),
        (lambda observation: 9, {}, "action 9 is out of range"),
        (len, {"episodes": 0}, "episodes"),
        (len, {"seed": -1}, "seed"),
    ],
)
def test_bad_arguments_are_refused(policy, settings, message):
    with pytest.raises(fg.InputError, match=message):
        fg.evaluate(policy, ring(), **settings)


@pytest.mark.parametrize(
    ("unit", "text"),
    [(1, "2.0 ± 1.0"), (1e300, "2e+300 ± 1e+300"), (-5e307, "-1e+308 ± 5e+307"), (1e-300, "2e-300 ± 1e-300")],
)
def test_an_estimate_holds_at_any_scale(unit, text):
    estimate = fg.Estimate.of([unit, 3 * unit])
    assert (estimate.mean / unit, estimate.stderr / abs(unit)) == pytest.approx((2, 1))
    assert str(estimate) == text


def test_a_huge_penalty_is_evaluated_and_compared():
    model = pump(rewards=[fg.Reward(["tank"], [0, 1, 2]), fg.Reward([], 0, {"repair": -1e300})], horizon=4, discount=1)
    result = fg.evaluate(fg.RandomPolicy(model), model, 400)
    # Four fair coins: a mean of 2 repairs, with a deviation of 1.
    assert (result.mean, result.stderr) == pytest.approx((-2e300, 1e300 / 20), rel=0.1)
    costly = pump(rewards=[fg.Reward([], 0, {"repair": -1e30})], horizon=4)
    assert "e+30" in fg.compare(costly, ["random"], seeds=2, episodes=20).table()

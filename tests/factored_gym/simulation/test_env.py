import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from scipy import stats

import factored_gym as fg
from tests.brute_force import random_case
from tests.examples import coin_flips, pump


def assert_frequencies(numbers, probabilities):
    counts = np.bincount(numbers, minlength=len(probabilities))
    assert not counts[probabilities == 0].any()
    tails = np.minimum(
        stats.binom.cdf(counts, len(numbers), probabilities.clip(0, 1)),
        stats.binom.sf(counts - 1, len(numbers), probabilities.clip(0, 1)),
    )
    assert tails.min() > 1e-7


@pytest.mark.parametrize("seed", range(12))
def test_the_vector_env_follows_the_brute_force_model(seed):
    model, flat = random_case(seed)
    envs, random = fg.FactoredVectorEnv(model, 20_000), np.random.default_rng(seed)
    assert_frequencies(flat.number(envs.reset(seed=seed)[0]), flat.start)
    for state in random.choice(len(flat.states), 4):
        envs.reset(options={"state": flat.states[state]})
        actions = random.choice(np.flatnonzero(flat.legal[state]), envs.num_envs)
        observations, rewards, terminated, _, _ = envs.step(actions)
        assert rewards == pytest.approx(flat.rewards[state, actions])
        assert (terminated == flat.terminal[flat.number(observations)]).all()
        for action in set(actions):
            assert_frequencies(flat.number(observations[actions == action]), flat.transitions[action, state])


@pytest.mark.parametrize("seed", range(6))
def test_the_single_env_follows_the_brute_force_model(seed):
    model, flat = random_case(seed)
    env, state = fg.FactoredEnv(model), np.flatnonzero(~flat.terminal)[-1]
    env.reset(seed=seed)
    for action in np.flatnonzero(flat.legal[state]):
        steps = [(env.reset(options={"state": flat.states[state]}), env.step(action))[1] for _ in range(1000)]
        assert_frequencies(flat.number([step[0] for step in steps]), flat.transitions[action, state])
        assert steps[0][1] == pytest.approx(flat.rewards[state, action])
    check_env(env, skip_render_check=True)


def test_a_variable_of_many_values_is_drawn_alike_alone_and_in_batches():
    row = np.random.default_rng(0).dirichlet(np.ones(37)) * (np.arange(37) % 3 > 0)
    model = fg.FactoredMDP(
        {"x": 37}, ["a"], [fg.Transition("x", [], row / row.sum())], [fg.Reward(["x"], range(37))], {"x": 1}, 0.9
    )
    envs = fg.FactoredVectorEnv(model, 20_000)
    envs.reset(seed=0)
    assert_frequencies(envs.step(np.zeros(20_000, dtype=int))[0].ravel(), row / row.sum())
    assert (
        fg.evaluate(fg.RandomPolicy(model), model, 5).returns == fg.evaluate(lambda observation: 0, model, 5).returns
    ).all()


def test_rounding_never_draws_an_impossible_value():
    model = fg.FactoredMDP({"x": 12}, ["a"], [fg.Transition("x", [], [0] + [0.1] * 10 + [0])], [], {"x": 1}, 0.5)
    extremes = np.array([[0.0, np.nextafter(1, 0)]])
    assert model.network.step(np.ones((1, 2), dtype=np.int64), np.zeros(2, dtype=np.int64), extremes)[0].tolist() == [
        [1, 10]
    ]


@pytest.mark.parametrize("action", [-1, 2, 0.5, "wait", None, [0, 1], True, 10**30, np.nan])
def test_a_bad_action_is_refused(action):
    env = fg.FactoredEnv(pump())
    env.reset(seed=0)
    with pytest.raises(fg.InputError, match="action"):
        env.step(action)


@pytest.mark.parametrize(
    ("observation", "message"),
    [
        ([1, 3], "'tank' is 3, expected 0 to 2"),
        ([[0, 0], [-1, 0]], "row 1: 'pump' is -1"),
        ([0], "shape"),
        ([0.5, 0], "integers"),
    ],
)
def test_a_bad_observation_is_refused(observation, message):
    with pytest.raises(fg.InputError, match=message):
        fg.MyopicPolicy(pump())(observation)


def test_an_illegal_action_is_replaced_and_flagged_or_refused():
    model = pump(preconditions=[fg.Precondition("repair", ["pump"], [True, False])])
    env, strict, envs = (
        fg.FactoredEnv(model),
        fg.FactoredEnv(model, strict=True),
        fg.FactoredVectorEnv(model, 2),
    )
    assert env.reset(seed=0)[1]["action_mask"].tolist() == [1, 0]
    _, reward, _, _, info = env.step(1)
    assert (reward, info["illegal_action"]) == (0, True)
    envs.reset(seed=0)
    _, rewards, _, _, info = envs.step([0, 1])
    assert (rewards.tolist(), info["illegal_action"].tolist()) == ([0, 0], [False, True])
    strict.reset(seed=0)
    with pytest.raises(fg.InputError, match="'repair' is illegal"):
        strict.step(1)


def test_a_state_without_a_legal_action_is_named():
    model = pump(preconditions=[fg.Precondition(["wait", "repair"], ["tank"], [False, True, True])])
    with pytest.raises(fg.ModelError, match="no action is legal in the state {'pump': 'ok', 'tank': 0}"):
        fg.FactoredEnv(model).reset()


def test_the_horizon_truncates_and_a_terminal_state_absorbs():
    env = fg.FactoredEnv(pump(horizon=2))
    env.reset(seed=0)
    assert [env.step(0)[2:4] for _ in range(2)] == [(False, False), (False, True)]
    env = fg.FactoredEnv(coin_flips())
    env.reset(options={"state": {"over": 1}})
    assert {(int(step[0][0]), *step[1:3]) for step in map(env.step, [0] * 20)} == {(1, 0, True)}


def test_autoreset_spends_one_step_that_earns_nothing():
    envs = fg.FactoredVectorEnv(coin_flips(terminals=[]), 3, max_episode_steps=2)
    envs.reset(seed=0)
    steps = [envs.step([0, 0, 0]) for _ in range(6)]
    assert [(step[1][0], step[3][0]) for step in steps] == [(1, False), (1, True), (0, False)] * 2
    assert not steps[2][0].any()


def test_stepping_needs_a_reset():
    for env, action in [(fg.FactoredEnv(pump()), 0), (fg.FactoredVectorEnv(pump(), 1), [0])]:
        with pytest.raises(gym.error.ResetNeeded):
            env.step(action)


def test_a_users_model_goes_through_gym_make():
    fg.register("tests/Pump-v0", pump(), max_episode_steps=7)
    try:
        env = gym.wrappers.RecordEpisodeStatistics(gym.make("tests/Pump-v0", render_mode="ansi"))
        check_env(env.unwrapped)
        env.reset(seed=0)
        assert env.render() == "step 0\npump: ok\ntank: 0\n"
        assert fg.model_of(env) == fg.model_of(gym.make_vec("tests/Pump-v0", 2)) == pump()
        assert fg.evaluate(fg.RandomPolicy(env), env, 3).lengths.tolist() == [7] * 3
    finally:
        del gym.registry["tests/Pump-v0"]


def test_an_env_without_a_model_is_refused():
    with pytest.raises(fg.InputError, match="no factored model"):
        fg.model_of(gym.make("CartPole-v1"))


@pytest.mark.parametrize("seed", range(4))
def test_a_model_too_large_to_index_every_action_steps_alike(seed, monkeypatch):
    def returns():
        model = random_case(seed)[0]
        policy = fg.RandomPolicy(model, 0)
        return fg.evaluate(lambda observation: policy(observation), model, 10, max_steps=20).returns.tolist()

    cached = returns()
    monkeypatch.setattr("factored_gym.model.network.stages._CACHED_TERMS", 0)
    assert returns() == cached

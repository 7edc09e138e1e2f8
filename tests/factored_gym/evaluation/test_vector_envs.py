"""Vector envs whose copies differ, and wrappers."""

from contextlib import closing

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv
from gymnasium.wrappers import FlattenObservation, TimeLimit, vector

import factored_gym as fg
from factored_gym.planners import Exact
from tests.examples import coin_flips, pump

KINDS = pytest.mark.parametrize("kind", [SyncVectorEnv, AsyncVectorEnv])


def wait(observation):
    return 0


@pytest.fixture(scope="module")
def lake_plan():
    return Exact().plan(fg.from_gymnasium(gym.make("FrozenLake-v1"), 0.99))


@KINDS
@pytest.mark.parametrize("limits", [(2, 50), (50, 2), (None, 50), (2, None)])
def test_each_copy_has_its_own_time_limit(kind, limits):
    model = pump(discount=0.5)  # which falls to a millionth in 20 steps
    makers = [lambda n=n: TimeLimit(fg.FactoredEnv(model), n) if n else fg.FactoredEnv(model) for n in limits]
    with closing(kind(makers)) as envs:
        lengths = fg.evaluate(wait, envs, 4).lengths
    assert all(length == limit if limit else length >= 20 for length, limit in zip(lengths, limits * 2, strict=True))


@KINDS
def test_copies_with_different_models(kind):
    def envs_of(*models):
        return closing(kind([lambda model=model: fg.FactoredEnv(model) for model in models]))

    short, long = (pump(rewards=[fg.Reward([], 1)], discount=1, horizon=horizon) for horizon in (2, 5))
    with envs_of(short, long) as envs:
        assert fg.evaluate(wait, envs, 4).returns.tolist() == [2, 5, 2, 5]
        with pytest.raises(fg.InputError, match="another model.*horizon"):
            fg.evaluate(Exact().plan(short), envs)
        with pytest.warns(UserWarning, match="different models"):
            assert fg.model_of(envs) == short
    with envs_of(short, short.replace(discount=0.5)) as envs:
        with pytest.raises(fg.InputError, match="discount 0.5 and discount 1"):
            fg.evaluate(wait, envs)
        assert fg.evaluate(wait, envs, 2, discount=0.25).mean == 1.25


@KINDS
def test_a_plan_is_held_to_the_table_of_every_copy(kind, lake_plan):
    with closing(kind([lambda: gym.make("FrozenLake-v1")] * 2)) as envs:
        together = fg.evaluate(lake_plan, envs, 4)
    assert (together.returns == fg.evaluate(lake_plan, gym.make("FrozenLake-v1"), 4).returns).all()
    with closing(kind([lambda icy=icy: gym.make("FrozenLake-v1", is_slippery=icy) for icy in (True, False)])) as envs:
        with pytest.raises(fg.InputError, match="another model"):
            fg.evaluate(lake_plan, envs, 2)
        assert fg.evaluate(lake_plan, envs, 2, check_model=False).episodes == 2


def test_a_refusal_names_the_wrapper_that_changed_the_observations(lake_plan):
    def flat_lake():
        return FlattenObservation(gym.make("FrozenLake-v1"))

    model = pump()
    for plan, env, name in [
        (lake_plan, flat_lake(), "FlattenObservation"),
        (lake_plan, SyncVectorEnv([flat_lake]), "FlattenObservation"),
        (lake_plan, AsyncVectorEnv([flat_lake]), "FlattenObservation"),
        (fg.MyopicPolicy(model), vector.FlattenObservation(fg.FactoredVectorEnv(model, 2)), "FlattenObservation"),
        (fg.MyopicPolicy(model), gym.wrappers.TimeAwareObservation(TimeLimit(fg.FactoredEnv(model), 5)), "TimeAware"),
        (fg.MyopicPolicy(model), gym.wrappers.NormalizeObservation(fg.FactoredEnv(model)), "NormalizeObservation"),
        (fg.MyopicPolicy(model), gym.wrappers.TransformObservation(fg.FactoredEnv(model), np.negative, None), "Transf"),
    ]:
        with closing(env), pytest.raises(fg.InputError, match=f"come through <?{name}"):
            fg.evaluate(plan, env, 2)


WRAPPERS = {
    "DictInfoToList": vector.DictInfoToList,
    "RecordEpisodeStatistics": vector.RecordEpisodeStatistics,
    "statistics in a list": lambda envs: vector.DictInfoToList(vector.RecordEpisodeStatistics(envs)),
    "TransformObservation": lambda envs: vector.TransformObservation(envs, np.copy),
    "TransformAction": lambda envs: vector.TransformAction(envs, np.copy),
    "TransformReward": lambda envs: vector.TransformReward(envs, np.abs),
    "ClipReward": lambda envs: vector.ClipReward(envs, 0, 1),
    "DtypeObservation": lambda envs: vector.DtypeObservation(envs, np.int32),
    "VectorizeTransformObservation": lambda envs: vector.VectorizeTransformObservation(
        envs, gym.wrappers.TransformObservation, func=np.copy, observation_space=None
    ),
    "VectorizeTransformAction": lambda envs: vector.VectorizeTransformAction(
        envs, gym.wrappers.TransformAction, func=int, action_space=None
    ),
    "VectorizeTransformReward": lambda envs: vector.VectorizeTransformReward(
        envs, gym.wrappers.TransformReward, func=abs
    ),
    "NormalizeReward": vector.NormalizeReward,
}


@pytest.mark.parametrize("mode", ["NextStep", "SameStep", "Disabled"])
@pytest.mark.parametrize("name", WRAPPERS)
def test_vector_wrappers_change_no_episode(name, mode):
    if name == "statistics in a list" and gym.__version__.startswith("1.1."):
        pytest.skip("this Gymnasium's DictInfoToList cannot read its own RecordEpisodeStatistics")
    model = coin_flips()
    inner = SyncVectorEnv([lambda: fg.FactoredEnv(model)] * 3, autoreset_mode=mode)
    try:
        envs = WRAPPERS[name](inner)
    except (ValueError, AssertionError):
        assert mode == "SameStep"
        pytest.skip("Gymnasium refuses this wrapper with same-step autoreset")
    expected = fg.evaluate(wait, model, 8)
    for policy in (wait, fg.MyopicPolicy(model)):
        result = fg.evaluate(policy, envs, 8)
        assert (result.lengths == expected.lengths).all()
        assert (result.returns == pytest.approx(expected.returns)) == (name != "NormalizeReward")


def test_another_librarys_native_vector_env():
    envs = gym.make_vec("CartPole-v1", 4, vectorization_mode="vector_entry_point", max_episode_steps=5)
    assert fg.evaluate(wait, envs, 6).returns.tolist() == [5] * 6

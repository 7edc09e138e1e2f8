"""Policies with masks, memories and generators of their own, in every kind of env."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorWrapper
from gymnasium.wrappers import vector

import factored_gym as fg
from factored_gym.policies.actors import batch_actor
from tests.examples import coin_flips, pump, toy_text


def shop(**changes):
    """Selling pays 3, but needs the stock that buying (-1) brings. The episode ends with probability 0.2 a step."""
    arguments = {
        "variables": {"stock": 2, "closed": 2},
        "actions": ["idle", "buy", "sell"],
        "transitions": [
            fg.Transition("stock", ["stock"], np.eye(2), {"buy": [[0, 1], [0, 1]], "sell": [[1, 0], [1, 0]]}),
            fg.Transition("closed", [], [0.8, 0.2]),
        ],
        "rewards": [fg.Reward([], 0, {"buy": -1, "sell": 3})],
        "start": {"stock": 0, "closed": 0},
        "discount": 1,
        "horizon": 7,
        "terminals": [fg.Terminal(["closed"], [False, True])],
        "preconditions": [fg.Precondition("sell", ["stock"], [False, True])],
    }
    return fg.FactoredMDP(**arguments | changes)


def copies(model, kind=SyncVectorEnv, **settings):
    return kind([lambda: fg.FactoredEnv(model)] * 3, **settings)


ENVS = {
    "model": lambda model: model,
    "wrapped": lambda model: gym.Wrapper(fg.FactoredEnv(model)),
    "native": lambda model: VectorWrapper(fg.FactoredVectorEnv(model, 3)),
    "native, list": lambda model: vector.DictInfoToList(fg.FactoredVectorEnv(model, 3)),
    "async, piped": lambda model: copies(model, AsyncVectorEnv, shared_memory=False),
    "async": lambda model: copies(model, AsyncVectorEnv),
    **{
        mode: lambda model, mode=mode: copies(model, autoreset_mode=mode)
        for mode in ("NextStep", "SameStep", "Disabled")
    },
    **{
        f"{mode}, list": lambda model, mode=mode: vector.DictInfoToList(copies(model, autoreset_mode=mode))
        for mode in ("NextStep", "SameStep", "Disabled")
    },
}


@pytest.fixture(params=ENVS)
def shop_env(request):
    env = ENVS[request.param](shop())
    yield env
    getattr(env, "close", lambda: None)()


class LastLegal:
    def __init__(self, batched=False):
        self.batched = batched

    def predict(self, observation, action_masks=None):
        assert action_masks.dtype == bool
        return action_masks.shape[-1] - 1 - np.argmax(action_masks[..., ::-1], axis=-1), None


class Alternates:
    """Buys and sells in turn, by its memory alone."""

    def __init__(self, batched):
        self.batched = batched

    def predict(self, observation, state=None, episode_start=None):
        assert episode_start.shape == (len(np.atleast_2d(observation)),)
        assert (episode_start == (state is None)).all()
        count = np.zeros(np.shape(observation)[:-1], dtype=int) if state is None else state + 1
        assert count.shape == np.shape(observation)[:-1]
        return 1 + count % 2, count


@pytest.mark.parametrize("batched", [False, True])
@pytest.mark.parametrize("kind", [LastLegal, Alternates])
def test_masks_and_memories_belong_to_their_episode(shop_env, kind, batched):
    result = fg.evaluate(kind(batched), shop_env, 20)
    assert len(set(result.lengths)) > 3
    assert result.illegal_actions == 0
    assert result.returns.tolist() == [2 * (n // 2) - n % 2 for n in result.lengths]


def test_every_illegal_action_is_counted(shop_env):
    result = fg.evaluate(lambda observation: 2, shop_env, 20)
    assert result.illegal_actions == result.lengths.sum()


def test_a_wrappers_masks_come_before_the_models():
    class NoSelling(gym.Wrapper):
        def action_masks(self):
            return [True, True, False]

    def make():
        return NoSelling(fg.FactoredEnv(shop()))

    for env in (make(), SyncVectorEnv([make] * 2)):
        result = fg.evaluate(LastLegal(), env, 5)
        assert (result.returns == -result.lengths).all()


@pytest.mark.parametrize("mode", [None, "NextStep", "SameStep", "Disabled"])
def test_taxis_masks_come_from_its_info(mode):
    taxi = toy_text("Taxi", max_episode_steps=3)

    def policy(observation, action_masks):
        assert action_masks.tolist() == taxi.unwrapped.action_mask(observation).tolist()
        return int(action_masks.argmax())

    makers = [lambda n=n: gym.make(taxi.spec.id, max_episode_steps=n) for n in (3, 7)]
    env = taxi if mode is None else SyncVectorEnv(makers, autoreset_mode=mode)
    assert fg.evaluate(policy, env, 4).lengths.tolist() == ([3] * 4 if mode is None else [3, 7] * 2)


def test_masks_that_do_not_fit_the_actions_are_refused():
    env = gym.wrappers.TransformAction(fg.FactoredEnv(shop()), lambda action: action + 1, gym.spaces.Discrete(2))
    with pytest.raises(fg.InputError, match="TransformAction.*its own action_masks"):
        fg.evaluate(LastLegal(), env, 1)


@pytest.mark.parametrize("batched", [False, True])
def test_unrelated_states_get_masks_but_no_memory(batched):
    states = np.array([[0, 0], [1, 0]])
    assert batch_actor(LastLegal(batched), model=shop())(states, 0).tolist() == [1, 2]
    with pytest.raises(fg.InputError, match="memory"):
        batch_actor(Alternates(batched), model=shop())(states, 0)


def test_a_function_gets_one_observation_as_the_env_gives_it():
    def sticks_at_17(hand):
        assert len(hand) == 3
        return int(hand[0] < 17)

    alone = fg.evaluate(sticks_at_17, gym.make("Blackjack-v1"), 12)
    assert (fg.evaluate(sticks_at_17, gym.make_vec("Blackjack-v1", 5), 12).returns == alone.returns).all()
    kinds = set()
    fg.evaluate(lambda cell: kinds.add(type(cell)) or 0, gym.make("FrozenLake-v1"), 2, max_steps=5)
    assert kinds <= {int, np.int64}


@pytest.fixture(scope="module")
def contrib():
    return pytest.importorskip("sb3_contrib")


def by_hand(learner, env, seed, masked):
    """One episode, played as the library's documentation does."""
    observation, _ = env.reset(seed=seed)
    memory, start, total, over = None, np.ones(1, dtype=bool), 0.0, False
    while not over:
        extra = {"action_masks": env.action_masks()} if masked else {}
        action, memory = learner.predict(observation, state=memory, episode_start=start, deterministic=True, **extra)
        observation, reward, terminated, truncated, _ = env.step(action)
        start, total, over = np.zeros(1, dtype=bool), total + reward, terminated or truncated
    return total


@pytest.mark.parametrize("name", ["MaskablePPO", "RecurrentPPO"])
def test_sb3_contrib_plays_as_in_its_own_loop(contrib, name):
    import torch
    from stable_baselines3.common.torch_layers import FlattenExtractor

    seeds = []

    class Flatten(FlattenExtractor):
        @property
        def features_dim(self):  # for MultiDiscrete observations it is a NumPy integer, which torch's LSTM refuses
            return int(self._features_dim)

    class Seeds(gym.Wrapper):
        def reset(self, *, seed=None, options=None):
            seeds.append(seed)
            return super().reset(seed=seed)

    model, masked = shop(), name == "MaskablePPO"
    settings = {} if masked else {"lstm_hidden_size": 1, "net_arch": [], "features_extractor_class": Flatten}
    learner = getattr(contrib, name)(
        "MlpPolicy" if masked else "MlpLstmPolicy", fg.FactoredEnv(model), seed=1, policy_kwargs=settings
    )
    with torch.no_grad():
        if masked:  # it would always sell
            learner.policy.action_net.bias[:] = torch.tensor([0.0, 5.0, 10.0])
        else:  # its one cell fills up step by step, and it goes from buying to selling when the output passes 0.9
            for weights in learner.policy.parameters():
                weights.zero_()
            learner.policy.lstm_actor.bias_ih_l0[:] = 9.0
            learner.policy.action_net.weight[2] = 1.0
            learner.policy.action_net.bias[1] = 0.9
    alone = fg.evaluate(learner, Seeds(fg.FactoredEnv(model)), 12)
    expected = [by_hand(learner, fg.FactoredEnv(model), seed, masked) for seed in seeds]
    assert alone.returns.tolist() == expected
    without_either = fg.evaluate(lambda observation: learner.predict(observation, deterministic=True)[0], model, 12)
    assert without_either.returns.tolist() != expected
    for policy, env in [(learner, model), (learner, copies(model)), (learner.predict, copies(model))]:
        assert fg.evaluate(policy, env, 12).returns.tolist() == expected


@pytest.mark.parametrize("name", ["PPO", "DQN"])
def test_sampling_is_seeded_and_leaves_the_global_generators_alone(name):
    baselines, torch = pytest.importorskip("stable_baselines3"), pytest.importorskip("torch")
    model = pump(rewards=[fg.Reward([], 0, {"repair": 1})], horizon=6, discount=1)  # only the policy is random
    learner = getattr(baselines, name)(
        "MlpPolicy", fg.FactoredEnv(model), **{"buffer_size": 9} if name == "DQN" else {}
    )
    if name == "DQN":
        learner.exploration_rate = 0.9

    def generators():
        numpy_state = np.random.get_state()  # noqa: NPY002
        space_state = learner.action_space.np_random.bit_generator.state
        return torch.get_rng_state().tolist(), numpy_state[1].tolist(), numpy_state[2], space_state

    def returns(seed):
        return fg.evaluate(learner, model, 12, seed, deterministic=False).returns.tolist()

    before, first = generators(), returns(0)
    assert generators() == before
    learner.set_random_seed(5)
    assert first == returns(0) != returns(1)


def test_a_batch_keeps_its_rows_only_for_a_memory():
    sizes = []

    def flips(observations):
        sizes.append(len(observations))
        return np.zeros(len(observations), dtype=int)

    flips.batched = True
    assert fg.evaluate(flips, coin_flips(), 30).lengths.sum() == sum(sizes)

"""Joint actions, and rules that read the step, on every path of `evaluate`."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.vector import AsyncVectorEnv, AutoresetMode, SyncVectorEnv, VectorWrapper

import factored_gym as fg
from factored_gym.planners import Exact
from factored_gym.simulation import FactoredVectorEnv
from tests.decision_examples import chores, curfew, relay, switches, taps


def copies(kind, mode):
    return lambda env: kind([env] * 2, autoreset_mode=mode)


PATHS = {
    "plain": lambda env: env(),
    "wrapped": lambda env: gym.Wrapper(env()),
    "batched": lambda env: FactoredVectorEnv(env(), 3),
    "wrapped batch": lambda env: VectorWrapper(FactoredVectorEnv(env(), 3)),
    "async": copies(AsyncVectorEnv, AutoresetMode.NEXT_STEP),
    **{mode.name: copies(SyncVectorEnv, mode) for mode in AutoresetMode},
}


@pytest.fixture(params=PATHS)
def make(request):
    made = []

    def build(model, strict=False):
        made.append(PATHS[request.param](lambda: fg.FactoredEnv(model, strict=strict)))
        return made[-1]

    yield build
    for env in made:
        env.close()


class Predicts:
    def __init__(self, result):
        self.result = result

    def predict(self, observation):
        return self.result


class InBatches:
    batched = True

    def __init__(self, for_one, for_many):
        self.for_one, self.for_many = for_one, for_many

    def __call__(self, observations):
        return self.for_one if observations.ndim == 1 else self.for_many(len(observations))


class FirstAllowed:
    """Takes batches, has a memory, and takes the first allowed value of each action variable."""

    batched = True

    def __init__(self, model):
        self.sizes = model.spaces.action_sizes

    def predict(self, observation, state=None, action_masks=None):
        if not self.sizes:
            return action_masks.argmax(axis=-1), "memory"
        assert action_masks.shape == (*observation.shape[:-1], sum(self.sizes))
        parts = np.split(action_masks, np.cumsum(self.sizes)[:-1], axis=-1)
        return np.stack([part.argmax(axis=-1) for part in parts], axis=-1), "memory"


def test_every_spelling_of_a_joint_action_means_the_same(make):
    env, named = make(taps()), {"right": 2, "left": 0}
    policies = [
        *(lambda observation, action=action: action for action in (np.array([0, 1]), [0, 1], (0, 1), named)),
        *map(Predicts, [(0, 1), ((0, 1), None), named, (named, None)]),
        InBatches([0, 1], lambda n: [[0, 1]] * n),
        InBatches(named, lambda n: [named] * n),
        InBatches(named, lambda n: {"right": np.full(n, 2), "left": [0] * n}),
        InBatches((0, 1), lambda n: (np.zeros(n, dtype=int), np.ones(n, dtype=int))),
        Exact().plan(taps()),
    ]
    for policy in policies:
        result = fg.evaluate(policy, env, 2)
        assert (result.returns.tolist(), result.illegal_actions) == ([18, 18], 0)


def test_a_repaired_joint_action_counts_once(make):
    env = make(switches(70, 2))
    for policy in (lambda observation: [1] * 70, InBatches([1] * 70, lambda n: np.ones((n, 70), dtype=int))):
        result = fg.evaluate(policy, env, 5)
        assert (result.mean, result.illegal_actions) == (4, 10)


@pytest.mark.parametrize(("at_most", "expected"), [(1, [1, 1, 0, 1, 0]), (None, [1] * 5)])
def test_masks_have_an_entry_for_each_value(make, at_most, expected):
    seen = set()

    def policy(observation, action_masks):
        seen.add(tuple(action_masks))
        return 0, 0

    fg.evaluate(policy, make(taps(at_most)), 3)
    assert seen == {tuple(expected)}


@pytest.mark.parametrize(
    ("action", "message"),
    [(1, "shape"), ((0, 2), "'right' is 2"), ({"left": 0}, "'right' is missing"), ({"left": 0, "right": 1}, "right")],
)
def test_a_wrong_joint_action_is_named(make, action, message):
    with pytest.raises(fg.InputError, match=message):
        fg.evaluate(lambda observation: action, make(taps()), 2)


def test_a_batch_needs_an_action_for_each_observation():
    with pytest.raises(fg.InputError, match="5 entries for each action variable"):
        fg.evaluate(InBatches(None, lambda n: (0, 1)), taps(), 5)


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("joint", [False, True])
def test_rules_that_read_the_step_hold_while_other_episodes_end(make, joint, strict):
    model = relay(joint)
    env, myopic = make(model, strict), fg.MyopicPolicy(model)
    for policy in (myopic, fg.RandomPolicy(model), FirstAllowed(model), lambda state, t: myopic(state, t)):
        result = fg.evaluate(policy, env, 24)
        assert result.illegal_actions == 0
        assert result.returns.tolist() == result.lengths.tolist()
        assert result.mean == pytest.approx(1.875, abs=0.65)  # three standard errors


@pytest.mark.parametrize(("model", "best", "first"), [(curfew(), 7, 5), (chores(), 2, 2)])
def test_endings_by_the_clock(make, model, best, first):
    env = make(model)
    assert fg.evaluate(Exact().plan(model), env, 4).mean == best
    assert fg.evaluate(FirstAllowed(model), env, 4).mean == first


def test_a_plan_for_other_joint_actions_is_refused():
    plan = Exact().plan(taps())
    with pytest.raises(fg.InputError, match="constraints"):
        fg.evaluate(plan, taps(1), 2)
    assert fg.evaluate(plan, taps(1), 2, check_model=False).illegal_actions == 6
    with pytest.raises(fg.InputError, match="action variables differ"):
        fg.evaluate(plan, taps(action_variables={"left": 2, "right": 3}), 2, check_model=False)
    numbered = gym.wrappers.TransformAction(fg.FactoredEnv(taps()), lambda k: divmod(k, 2), gym.spaces.Discrete(6))
    with pytest.raises(fg.InputError, match=r"joint actions .* Discrete\(6\)"):
        fg.evaluate(plan, numbered, 2)
    assert fg.evaluate(lambda observation: 1, numbered, 2).mean == 18


def test_endless_episodes_are_noticed_with_joint_actions():
    model = taps(
        transitions=[fg.Transition("light", ["right"], lambda litres: int(litres > 0))],
        terminals=[fg.Terminal(["light"], [False, True])],
        horizon=None,
        discount=1,
    )
    with pytest.raises(fg.InputError, match="500 continuations"):
        fg.evaluate(InBatches(None, lambda n: np.zeros((n, 2), dtype=int)), model, 2)

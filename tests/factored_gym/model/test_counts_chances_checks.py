"""Terms that count by value, `fg.Chance` and `fg.Check`."""

import itertools
import pickle

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.planners import ALP, FVI, Exact, to_arrays
from tests.examples import DATA

WEAR = ["ok", "worn", "broken"]


def leaky(**changes):
    return fg.FactoredMDP(
        **{
            "variables": {"pump": WEAR, "tank": 3},
            "actions": ["wait", "push"],
            "intermediates": [
                fg.Sum("down", {"pump": {"broken": 4}, "tank": 1}),
                fg.Chance("leak", {"pump": {"worn": 0.3, "broken": 1}}, out_of={"pump": [1, 1, 1], "tank": 0.5}),
            ],
            "transitions": [
                fg.Transition("pump", ["pump"], np.eye(3)),
                fg.Transition("tank", ["tank"], np.eye(3), {"push": lambda tank: min(tank + 1, 2)}),
            ],
            "rewards": [fg.Reward(["leak"], [0, -10]), fg.Reward(["down"], lambda down: down)],
            "checks": [fg.Check(["tank"], lambda tank: tank < 2, "the tank overflows", "push")],
            "start": {"pump": "worn", "tank": 1},
            "horizon": 3,
        }
        | changes
    )


def test_counts_and_chances_have_the_values_that_they_are_given():
    states = itertools.product(range(3), range(3))
    expected = [4 * (pump == 2) + tank - 10 * [0, 0.3, 1][pump] / (1 + tank / 2) for pump, tank in states]
    assert to_arrays(leaky()).rewards[:, 0] == pytest.approx(expected, abs=3e-7)
    result = fg.evaluate(lambda observation: 0, leaky(), 4000)
    assert result.mean == pytest.approx(3 * (1 - 10 * 0.2), abs=4 * result.stderr)


def test_a_chance_over_many_real_weights_is_exact_to_its_digits():
    weights, names = np.random.default_rng(0).random(60) / 60, [f"x{i}" for i in range(60)]
    model = fg.FactoredMDP(
        dict.fromkeys(names, 2),
        ["wait"],
        [fg.Transition(name, [], [0.5, 0.5]) for name in names],
        [fg.Reward(["hit"], [0, 1])],
        dict.fromkeys(names, 0),
        discount=0,
        intermediates=[fg.Chance("hit", dict(zip(names, weights, strict=True)))],
    )
    states = np.random.default_rng(1).integers(2, size=(200, 60))
    assert FVI("singles", rounds=1).plan(model).q_values(states)[:, 0] == pytest.approx(states @ weights, abs=3e-8)


def test_a_version_3_file_opens_whole_and_copies_are_equal(tmp_path):
    model = fg.load_model(DATA / "model_v3.json")
    assert model == leaky() != leaky(checks=[])
    assert [(check.message, check.actions) for check in model.checks] == [("the tank overflows", ("push",))]
    assert [part.name for part in model.intermediates] == ["down", "leak"]
    model.save(tmp_path / "again.json")
    assert fg.load_model(tmp_path / "again.json") == model.replace(name="copy") == pickle.loads(pickle.dumps(model))


def test_a_broken_check_is_an_error_in_every_env_but_not_for_planners():
    model, message = leaky(), "the tank overflows, on taking 'push' in the state {'pump': 'worn', 'tank': 2}"
    env, envs = fg.FactoredEnv(model), fg.FactoredVectorEnv(model, num_envs=2)
    env.reset(seed=0), env.step(1), env.step(0), envs.reset(seed=0), envs.step([0, 1]), envs.step([1, 0])
    for play in (lambda: env.step(1), lambda: envs.step([0, 1]), lambda: fg.evaluate(lambda _: 1, model, 5)):
        with pytest.raises(fg.ModelError, match=message):
            play()
    assert Exact().plan(model).policy({"pump": "worn", "tank": 1}, t=0) == 1


def test_a_chance_above_one_is_an_error_when_it_is_met():
    env = fg.FactoredEnv(leaky(intermediates=[fg.Sum("down", ["tank"]), fg.Chance("leak", {"tank": 0.6})]))
    env.reset(seed=0), env.step(1)
    with pytest.raises(fg.ModelError, match="the chance 'leak' is not between 0 and 1"):
        env.step(0)


def test_a_budget_counts_by_value():
    names = [f"x{i}" for i in range(7)]
    model = fg.FactoredMDP(
        variables=dict.fromkeys(names, 2),
        action_variables={"crew": WEAR, "spare": 3},
        intermediates=[fg.Sum("on", names)],
        transitions=[fg.Transition(name, [name], np.eye(2)) for name in names],
        rewards=[fg.Reward(["crew"], [0, 1, 3]), fg.Reward(["spare"], [0, 1, 2])],
        constraints=[fg.Budget({"crew": {"worn": 1, "broken": 2}, "spare": [0, 2, 1], "on": {3: -3}}, at_most=0)],
        start={name: int(k < 3) for k, name in enumerate(names)},
        discount=0.5,
    )
    assert Exact().plan(model).start_value == pytest.approx(2 * (3 + 2))
    assert ALP("singles").plan(model).start_value >= 10 - 1e-6


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"intermediates": [fg.Sum("down", {"pump": [0, 1]})]}, "'pump' has 3 values, but is given 2"),
        ({"intermediates": [fg.Sum("down", {"pump": {"brokn": 1}})]}, "did you mean 'broken'"),
        ({"intermediates": [fg.Sum("down", {"pump": {"worn": 0.5}})]}, "must be an integer, got 0.5"),
        ({"intermediates": [fg.Chance("leak", ["tank'"])]}, "the chance 'leak' cannot read \"tank'\""),
        ({"intermediates": [fg.Chance("leak", {"tank": np.nan})]}, "must be a finite number"),
        ({"intermediates": [fg.Chance("leak", ["pump"])]}, "Say what each counts"),
        ({"checks": [fg.Check([fg.ACTION], [1, 1], "no")]}, "as actions="),
        ({"checks": [fg.Check([], True, "no", "pull")]}, "unknown action 'pull'"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(fg.ModelError, match=message):
        leaky(**changes)

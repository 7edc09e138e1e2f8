"""Measures and named rewards: what episodes count, the estimates made of that, and logs of episodes."""

import gymnasium as gym
import numpy as np
import pytest
from scipy import stats

import factored_gym as fg
from factored_gym.planners import Exact
from tests.brute_force import flatten, random_arguments
from tests.examples import DATA
from tests.random_networks import random_network
from tests.shops import base_stock, shop

pytestmark = pytest.mark.filterwarnings("ignore::factored_gym.ModelWarning")


def as_measures(rewards, names):
    return [
        fg.Measure(name, part.scope, part.table, part.overrides) for name, part in zip(names, rewards, strict=False)
    ]


@pytest.mark.parametrize("seed", range(8))
def test_a_measure_counts_what_the_same_terms_would_pay(seed):
    arguments = random_network(seed, horizon=4 if seed % 2 else None, joint=seed % 4 > 1)
    first, *others = rewards = arguments["rewards"]
    measures = as_measures(rewards, ["first", *["others"] * len(others)])
    counting = fg.FactoredMDP(**arguments | {"measures": measures, "rewards": []})
    paying = {"first": [first], "others": others}
    policy = fg.RandomPolicy(counting)
    counted = fg.evaluate(policy, counting, 20, max_steps=6).episode_measures
    for name, terms in paying.items():
        model = fg.FactoredMDP(**arguments | {"rewards": terms})
        assert counted[name] == pytest.approx(fg.evaluate(policy, model, 20, max_steps=6).returns)


@pytest.mark.parametrize("seed", range(6))
def test_exact_measures_are_those_of_brute_force(seed):
    arguments = random_arguments(seed, terminals=seed % 2 == 1, preconditions=seed % 3 == 2)
    paid, *counted = arguments["rewards"]
    model = fg.FactoredMDP(**arguments | {"rewards": [paid], "measures": as_measures(counted, "mm")})
    plan, flat = Exact().plan(model), flatten(arguments | {"rewards": counted})
    right = flat.start @ flat.policy_values(plan.policy(flat.states))
    assert Exact().evaluate(plan, model).measures == {"m": pytest.approx(right, abs=1e-6)}


def test_every_way_of_playing_counts_the_same():
    model = shop(discount=0.9, terminals=[fg.Terminal(["stock"], lambda stock: stock > 6)])
    rule = fg.RulePolicy(model, base_stock, level=8)

    def make():
        return gym.wrappers.TransformReward(fg.FactoredEnv(model), lambda reward: reward)

    right = fg.evaluate(rule, model, 6, max_steps=20).episode_measures
    assert list(right) == ["holding", "lost", "asked"]
    modes = gym.vector.AutoresetMode
    for env in [make(), *(gym.vector.SyncVectorEnv([make] * 3, autoreset_mode=mode) for mode in modes)]:
        counted = fg.evaluate(rule, env, 6, max_steps=20).episode_measures
        assert all(counted[name] == pytest.approx(right[name]) for name in right)
    wrapped = gym.wrappers.vector.TransformReward(fg.FactoredVectorEnv(model, 3), lambda rewards: rewards)
    result = fg.evaluate(rule, wrapped, 6, max_steps=20)
    assert result.returns == pytest.approx(result.episode_measures["holding"] - 2 * result.episode_measures["lost"])


def test_the_info_has_each_steps_measures():
    env = fg.FactoredEnv(shop())
    env.reset(seed=0, options={"state": {"stock": 0, "due": 3}})
    _, reward, _, _, info = env.step([0])
    assert info == {"measures": {"holding": 0, "lost": -reward / 2, "asked": -reward / 2}}
    assert reward < 0


def test_a_wrapper_that_drops_the_info_leaves_no_measures():
    class Mute(gym.Wrapper):
        def step(self, action):
            return *self.env.step(action)[:4], {}

    result = fg.evaluate(lambda observation: [2], Mute(fg.FactoredEnv(shop())), 2, max_steps=5)
    with pytest.raises(fg.InputError, match="did not report"):
        result.ratio("lost", "asked")


def test_measures_change_no_episode_and_no_plan():
    plain = shop().replace(measures=[], rewards=[fg.Reward(part.scope, part.table) for part in shop().rewards])
    plan = Exact().plan(plain)
    assert np.array_equal(*(fg.evaluate(plan, model, 5, max_steps=30).returns for model in (plain, shop())))
    assert plain != shop() != shop(measures=shop().measures[:1])
    assert shop() != shop(measures=[shop().measures[0], fg.Measure("asked", ["demand"], np.ones(5))])
    explained = Exact().plan(shop(rewards=[fg.Reward(["order"], np.arange(6), name="rebate")])).explain([0, 0])
    assert "rebate" in str(explained)


def test_a_model_file_holds_names_measures_and_requirements(tmp_path):
    model = shop(requirements=[fg.Requirement("lost", at_most=0.05, per="asked")])
    model.save(tmp_path / "shop.json")
    assert fg.load_model(tmp_path / "shop.json") == fg.load_model(DATA / "model_v4_measures.json") == model != shop()


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"measures": [fg.Measure("holding", [], 1)]}, "both a reward and a measure"),
        ({"measures": [fg.Measure(["stock"], np.ones(13), "stock")]}, r"fg.Measure\(name, scope, table\)"),
        ({"measures": [fg.Measure("_lost", [], 1)]}, "underscore"),
        ({"measures": [fg.Measure("lost", ["stok"], 1)]}, "measure 'lost'.*did you mean 'stock'"),
        ({"requirements": [fg.Requirement("loss", at_most=1)]}, "unknown measure 'loss'"),
        ({"requirements": [fg.Requirement("lost", at_most=1, per="demand")]}, "unknown measure 'demand'"),
        ({"requirements": [fg.Requirement("lost")]}, "needs at_most or at_least"),
        ({"requirements": [fg.Requirement("lost", at_most="5%")]}, "finite number"),
        ({"requirements": [fg.Requirement("lost", at_most=1, at_least=2)]}, "is above"),
    ],
)
def test_bad_declarations_are_refused(changes, message):
    with pytest.raises(fg.ModelError, match=message):
        shop(**changes)


def evaluation_of(returns, **measures):
    return fg.Evaluation(returns, returns, np.ones(len(returns), int), 1.0, 1, 0, episode_measures=measures)


def test_intervals_cover_as_they_say():
    random = np.random.default_rng(0)
    lowest = -stats.norm.pdf(stats.norm.ppf(0.05)) / 0.05
    highest = 1 - np.log(0.1)  # of an exponential's top tenth
    hits = []
    for _ in range(1000):
        asked = random.poisson(20, 1000)
        lost = random.binomial(asked, 0.1 * random.random(1000))
        result = evaluation_of(random.normal(size=1000), lost=lost, asked=asked, wait=random.exponential(size=1000))
        estimates = [result.ratio("lost", "asked"), result.cvar(0.05), result.cvar(0.9, "wait"), result.quantile(0.05)]
        truths = [0.05, lowest, highest, stats.norm.ppf(0.05)]
        hits.append([low <= truth <= high for (low, high), truth in zip(map(fg.Estimate.interval, estimates), truths)])  # noqa: B905
    shares = np.mean(hits, axis=0)
    assert np.all((shares > 0.93) & (shares < 0.985)), shares


def test_a_tail_that_splits_an_atom_and_one_that_is_too_thin():
    result = evaluation_of(np.repeat([-10.0, 0.0], [30, 970]), asked=np.zeros(1000))
    assert (result.quantile(0.05).mean, result.cvar(0.05).mean) == (0, pytest.approx(-6))
    with pytest.raises(fg.InputError, match="at least 10,000 episodes"):
        result.cvar(0.001)
    with pytest.raises(fg.InputError, match="no ratio"):
        result.ratio("asked", "asked")


@pytest.mark.parametrize("by_names", [True, False])
def test_a_log_has_the_steps_that_evaluate_plays(by_names):
    model = shop(discount=0.9, terminals=[fg.Terminal(["stock"], lambda stock: stock > 6)])
    rule = fg.RulePolicy(model, base_stock, level=8) if by_names else lambda seen: [min(max(8 - sum(seen), 0), 5)]
    log, result = fg.trajectories(rule, model, 7, 3, max_steps=9), fg.evaluate(rule, model, 7, 3, max_steps=9)
    names = [
        "episode",
        "step",
        "stock",
        "due",
        "order",
        "demand",
        "reward",
        "holding",
        "lost",
        "asked",
        "stock'",
        "due'",
    ]
    assert list(log) == [*names, "terminated"]
    assert np.bincount(log["episode"], log["reward"] * 0.9 ** log["step"]) == pytest.approx(result.returns)
    assert np.array_equal(log["step"], np.concatenate([np.arange(length) for length in result.lengths]))
    assert np.array_equal(log["stock'"], np.maximum(log["stock"] - log["demand"], 0) + log["due"])
    assert np.array_equal(log["terminated"], log["stock'"] > 6)
    assert log["terminated"].any()


def test_a_log_has_values_by_name_and_yields_to_the_models_names():
    model = fg.FactoredMDP(
        variables={"step": ["low", "high"]},
        actions=["stay", "climb"],
        transitions=[fg.Transition("step", ["step"], np.eye(2), {"climb": [[0, 1], [0, 1]]})],
        preconditions=[fg.Precondition("climb", ["step"], [True, False])],
        measures=[fg.Measure("step", ["step"], [0, 7])],
        start={"step": "low"},
        horizon=2,
    )
    log = {name: column.tolist() for name, column in fg.trajectories(lambda observation: 1, model, 1).items()}
    assert (log["step"], log["step_"], log["step__"]) == (["low", "high"], [0, 1], [0, 7])
    assert log["action"] == ["climb", "stay"]
    with pytest.raises(fg.InputError, match="wrappers change nothing"):
        fg.trajectories(lambda observation: 1, gym.wrappers.ClipReward(fg.FactoredEnv(model), 0, 1))

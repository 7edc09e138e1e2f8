"""Holds joint actions to a brute force on random networks, by listing and with the list switched off."""

import functools
import itertools

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.planners import FVI, Exact, make_basis, to_arrays
from factored_gym.planners.lookahead import LinearLookahead
from factored_gym.planners.values.linear import LinearValue
from tests.joint_problems import network_with_a_narrow_budget
from tests.random_networks import Judge, random_network

pytestmark = pytest.mark.filterwarnings("ignore::factored_gym.ModelWarning")
SEEDS, NARROW = list(range(8)), [100, 101, 103]
WAYS = {
    "listing": {},
    "terms beside a list": {"network.options._ALWAYS_LISTED": 0, "network.options._LISTING_WORK": 10**9},
    "no list": {"network.joint.actions.MOST_LISTED": 0},
    "no list, all wide": {
        "network.joint.actions.MOST_LISTED": 0,
        "network.joint.rules._NARROW": 0,
        "building.wiring._WIDE_SUM": 0,
        "network.options._WIDEST_TERM": 10**5,
        "network.joint.elimination._MOST_WORK": 10**8,
    },
}


@functools.cache
def case(seed):
    make = network_with_a_narrow_budget if seed in NARROW else functools.partial(random_network, joint=True)
    arguments = make(seed, horizon=2 if seed % 4 == 3 else None)
    actions = np.array(list(itertools.product(*(range(len(v)) for v in arguments["action_variables"].values()))))
    return arguments, [Judge(arguments).step(t) for t in range(arguments["horizon"] or 1)], actions


def build(monkeypatch, seed, limits):
    for name, value in limits.items():
        monkeypatch.setattr(f"factored_gym.model.{name}", value)
    return fg.FactoredMDP(**case(seed)[0])


def numbers(model, actions):
    return np.ravel_multi_index(np.transpose(actions), model.spaces.action_sizes)


def optimal_q(seed):
    arguments, steps, _ = case(seed)
    values = np.zeros(len(steps[0].states))
    for flat in steps[::-1] if arguments["horizon"] else steps * 200:
        values = (q := flat.q(values, arguments["discount"])).max(axis=1)
    return q


def random_value(model, seed):
    """A value function, and the brute force's Q at the first step."""
    flat, basis = case(seed)[1][0], make_basis(model, "full")
    weights = np.random.default_rng(seed).normal(size=(model.horizon or 1, len(basis)))
    value = LinearValue(basis, weights if model.horizon else weights[0])
    return value, flat, flat.q(basis.features(flat.states) @ weights[-1], model.discount)


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("seed", SEEDS + NARROW)
def test_the_greedy_action_has_the_greatest_q_value(monkeypatch, seed, way):
    model = build(monkeypatch, seed, WAYS[way])
    value, flat, expected = random_value(model, seed)
    actions, q = LinearLookahead(value).greedy(flat.states.T, 0)
    assert q == pytest.approx(expected.max(axis=1))
    chosen = numbers(model, model.network.as_played(actions))
    assert expected[np.arange(len(q)), chosen] == pytest.approx(q)
    unlisted = "search" if seed in NARROW and "all wide" in way else "elimination"
    assert value.basis.lookahead.options.method == ("listing" if way == "listing" else unlisted)


@pytest.mark.parametrize("way", [*WAYS, "linearised"])
@pytest.mark.parametrize("seed", SEEDS[:6])
def test_any_one_q_value_is_exact(monkeypatch, seed, way):
    model = build(monkeypatch, seed, WAYS.get(way, WAYS["no list"] | {"network.options._WIDEST_TERM": 0}))
    value, flat, expected = random_value(model, seed)
    chosen, going_on = np.random.default_rng(0).integers(model.n_actions, size=len(expected)), ~flat.terminal
    q = LinearLookahead(value).q_value(flat.states.T, case(seed)[2][chosen], 0)
    assert q[going_on] == pytest.approx(expected[np.arange(len(q)), chosen][going_on])


@pytest.mark.parametrize("way", ["no list", "no list, all wide"])
def test_local_search_is_legal_and_nearly_always_best(monkeypatch, way):
    found = []
    for seed in SEEDS:
        model = build(monkeypatch, seed, WAYS[way] | {"network.joint.elimination._MOST_WORK": 0})
        value, flat, expected = random_value(model, seed)
        actions, q = LinearLookahead(value).greedy(flat.states.T, 0)
        assert value.basis.lookahead.options.method == "search"
        assert expected[np.arange(len(q)), numbers(model, actions)] == pytest.approx(q)
        assert np.isfinite(q).all()
        found += np.isclose(q, expected.max(axis=1)).tolist()
    assert np.mean(found) > 0.85


@pytest.mark.parametrize(
    ("seed", "way"),
    [*itertools.product(SEEDS + NARROW, ["listing", "no list"]), *itertools.product(SEEDS, ["no list, all wide"])],
)
def test_steps_masks_repairs_and_the_baselines_follow_the_rules(monkeypatch, seed, way):
    model, (_, (flat, *_), actions) = build(monkeypatch, seed, WAYS[way]), case(seed)
    network, random = model.network, np.random.default_rng(seed)
    masks, myopic = network.masks(flat.states.T, 0).T, fg.MyopicPolicy(model)(flat.states)
    for i in np.flatnonzero(~flat.terminal)[:6]:
        legal, repeated = actions[flat.legal[i]], np.repeat(flat.states[i, :, None], len(actions), axis=1)
        usable = np.concatenate([np.isin(range(n), legal[:, k]) for k, n in enumerate(model.spaces.action_sizes)])
        assert np.array_equal(masks[i], usable) if way == "listing" else masks[i][usable].all()
        assert flat.rewards[i, numbers(model, myopic[i])] == pytest.approx(flat.rewards[i, flat.legal[i]].max())

        taken = network.replace_illegal(repeated, actions, 0)
        assert flat.legal[i, numbers(model, taken)].all()
        assert np.array_equal((taken != actions).sum(axis=1), (actions[:, None] != legal).sum(axis=2).min(axis=1))

        following, rewards = network.step(repeated, taken, random.random((network.n_draws, len(actions))), 0)
        outcomes = zip(numbers(model, taken), np.ravel_multi_index(following, model.sizes), rewards, strict=True)
        assert all(np.isclose(flat.paid[i, action, reached], paid).any() for action, reached, paid in outcomes)

        drawn = numbers(model, fg.RandomPolicy(model, seed)(np.repeat(flat.states[i, None], 2000, axis=0)))
        chances = flat.legal[i] / len(legal)
        assert np.all(
            np.abs(np.bincount(drawn, minlength=len(actions)) / 2000 - chances) <= 5 * np.sqrt(chances / 2000)
        )


@pytest.mark.parametrize("way", ["listing", "terms beside a list"])
@pytest.mark.parametrize("seed", SEEDS[:5] + NARROW)
def test_planners_arrays_and_files_agree_with_the_brute_force(monkeypatch, tmp_path, seed, way):
    model = build(monkeypatch, seed, WAYS[way] | ({"building.wiring._WIDE_SUM": 0} if seed % 2 else {}))
    (_, (flat, *_), actions), q = case(seed), optimal_q(seed)
    assert np.array_equal(model.list_actions(), actions)
    arrays = to_arrays(model, 0)
    assert np.array_equal(arrays.legal, flat.legal)
    assert arrays.transitions[flat.legal.T] == pytest.approx(flat.transitions[flat.legal.T])
    for planner in (Exact(), FVI(rounds=1, n_samples=100)):
        planner.plan(model).save(tmp_path / "plan.npz")
        plan = fg.load_plan(tmp_path / "plan.npz")
        assert plan.model == model == model.replace()
        assert plan.q_values(flat.states) == pytest.approx(q, abs=1e-5)
        assert plan.q_value(flat.states, actions[-1]) == pytest.approx(q[:, -1], abs=1e-5)
        assert Exact().evaluate(plan, model).start_value == pytest.approx(q.max(axis=1).mean(), abs=1e-5)

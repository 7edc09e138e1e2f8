"""Budgets that few actions meet, with costs of every size. Expected values come from fractions, or by construction."""

import itertools

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.planners import ALP, FVI, Exact
from tests.joint_problems import COSTS, Portfolio, projects, spending

WAYS = {
    "list": {},
    "backtracking": {"actions.MOST_LISTED": 0},
    "integer program": {"actions.MOST_LISTED": 0, "prefixes._MOST_TRIED": 0, "elimination._MOST_WORK": 0},
}
CASES = list(enumerate([*COSTS, *reversed(COSTS)]))
STATES = np.arange(3)[:, None]


def take(monkeypatch, way):
    for name, value in WAYS[way].items():
        monkeypatch.setattr(f"factored_gym.model.network.joint.{name}", value)


def is_legal(model, action):
    env = fg.FactoredEnv(model)
    env.reset(seed=0)
    return not env.step(action)[4]["illegal_action"]


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize(("seed", "kind"), CASES)
def test_a_state_has_an_action_exactly_if_one_is_legal(monkeypatch, seed, kind, way):
    take(monkeypatch, way)
    problem = Portfolio(seed, kind, gaps=True)
    model, has_action = problem.model, problem.legal.any(axis=1)
    assert np.array_equal(model.network.is_final(STATES.T), ~has_action)
    for state, legal in zip(STATES[has_action], problem.legal[has_action], strict=True):
        asked = np.r_[np.flatnonzero(legal), np.arange(0, len(legal), 7)]
        states = np.tile(state, (len(asked), 1))
        repaired = model.network.replace_illegal(states.T, problem.actions[asked])
        assert np.array_equal(problem.numbers(repaired) == asked, legal[asked])
        assert legal[problem.numbers(repaired)].all()
        assert legal[problem.numbers(fg.RandomPolicy(model, 0)(states))].all()
        assert legal[problem.numbers(greedy := fg.MyopicPolicy(model)(state))]
        usable = [np.isin(range(n), problem.actions[legal, k]) for k, n in enumerate(model.spaces.action_sizes)]
        assert model.network.masks(state)[np.concatenate(usable)].all()
        # Backtracking is for many different costs, and gives all of so few legal actions. The program gives one.
        if way == "list" or (way == "backtracking" and kind != "round millions"):
            fewest = (problem.actions[asked, None] != problem.actions[legal]).sum(axis=2).min(axis=1)
            assert np.array_equal((repaired != problem.actions[asked]).sum(axis=1), fewest)
            assert problem.numbers(greedy) == problem.worth[state[0]].argmax()


@pytest.mark.parametrize(("seed", "kind"), CASES[:6])
def test_planners_find_the_best_legal_actions(seed, kind):
    problem = Portfolio(seed + 1, kind)
    best = 2 * problem.worth.max(axis=1).mean()
    for planner in (Exact(), FVI("singles", "least_squares")):
        plan = planner.plan(problem.model)
        assert plan.start_value == pytest.approx(best, abs=1e-4)
        assert np.array_equal(problem.numbers(plan.policy(STATES)), problem.worth.argmax(axis=1))
    assert fg.certify(plan, problem.model, 10).upper == pytest.approx(best, abs=1e-4)


@pytest.mark.parametrize(("seed", "kind"), CASES[1:4])
def test_a_relaxed_budget_still_bounds_the_value(monkeypatch, seed, kind):
    take(monkeypatch, "backtracking")
    problem = Portfolio(seed, kind)
    unconstrained = 2 * np.maximum([reward.table[-1] for reward in problem.model.rewards], 0).sum()
    bound = ALP("singles", objective="start").plan(problem.model).start_value
    assert 2 * problem.worth.max(axis=1).mean() - 1e-6 <= bound < unconstrained


def test_random_actions_are_uniform_under_a_narrow_budget():
    problem = Portfolio(3, "cents")
    legal = problem.legal[1]
    drawn = problem.numbers(fg.RandomPolicy(problem.model, 0)(np.ones((4000, 1), int)))
    assert legal.sum() > 2
    assert np.bincount(drawn, minlength=len(legal)) / 4000 == pytest.approx(legal / legal.sum(), abs=0.03)


@pytest.mark.parametrize(
    ("costs", "limits", "expected"),
    [
        ([0.1] * 3, {"at_most": 0.3}, True),
        ([0.1] * 10, {"at_least": 1}, True),
        ([1 / 3] * 3, {"at_least": 1, "at_most": 1}, True),
        (np.float32([0.1] * 3).tolist(), {"at_most": 0.3}, True),
        ([0.1] * 7, {"at_most": float(np.float32(0.7))}, True),
        ([10**7] * 3, {"at_most": 3 * 10**7 - 1}, False),
        ([10**13] * 3, {"at_most": 3 * 10**13 - 1}, False),
        ([10**13, 10**13 + 1], {"at_most": 2 * 10**13}, False),
        ([1e9 + 0.01, 2e9 + 0.02], {"at_most": 3e9 + 0.03}, True),
        ([1e9 + 0.01, 2e9 + 0.02], {"at_most": 3e9 + 0.02}, False),
        ([1, 1e-7], {"at_most": 1}, False),
        ([1e-30, 2e-30], {"at_most": 2.5e-30}, False),
        ([0.1, 0.2, -0.3], {"at_least": 0, "at_most": 0}, True),
        ([np.pi, np.e], {"at_least": np.pi + np.e, "at_most": np.pi + np.e}, True),
        ([np.pi, np.e], {"at_most": np.pi + np.e - 1e-11}, False),
    ],
)
@pytest.mark.parametrize("n_others", [0, 8])
def test_a_sum_is_compared_with_its_limit_but_for_rounding(costs, limits, expected, n_others):
    """The other projects are prohibitive, and make the budget wide."""
    n = len(costs) + n_others
    model = projects([2] * n, np.ones(n), [spending([*costs, *[1e30] * n_others], **limits)])
    assert is_legal(model, [1] * len(costs) + [0] * n_others) == expected


def test_few_legal_actions_among_many_are_listed_for_an_exact_plan():
    """26 projects and an exact total. The judge matches the totals of the two halves."""
    random, halves = np.random.default_rng(0), np.array(list(itertools.product([0, 1], repeat=13)))
    cents, worths = random.integers(10**4, 10**5, 26), random.random(26)
    total, second = cents[::2].sum(), {}
    for spent, worth in zip(halves @ cents[13:], halves @ worths[13:], strict=True):
        second[spent] = max(worth, second.get(spent, 0))
    best = max(
        w + second.get(total - s, -np.inf) for s, w in zip(halves @ cents[:13], halves @ worths[:13], strict=True)
    )
    limits = [spending(cents / 100, at_least=total / 100), spending(cents / 100, at_most=total / 100)]
    assert Exact().plan(projects([2] * 26, worths, limits)).start_value == pytest.approx(2 * best)


def test_an_exact_total_is_met_among_too_many_actions_to_list():
    cents = np.random.default_rng(0).integers(10**3, 10**4, 60)
    model = projects([2] * 60, np.ones(60), [spending(cents / 100, at_least="cash", at_most="cash")], [1000.01])
    assert not is_legal(model, np.zeros(60, int))
    assert (fg.RandomPolicy(model, 0)(np.zeros((5, 1), int)) @ cents == 100_001).all()
    assert fg.MyopicPolicy(model)([0]) @ cents == 100_001
    with pytest.raises(fg.MemoryLimitError, match="joint actions"):
        Exact().plan(model)


def test_a_search_buys_what_gains_most_for_its_cost():
    random = np.random.default_rng(0)
    cents, worths = random.integers(10**3, 10**4, 100), random.uniform(1, 9, 100)
    best = np.zeros(cents.sum() // 3 + 1)
    for cost, worth in zip(cents, worths, strict=True):
        best[cost:] = np.maximum(best[cost:], best[:-cost] + worth)
    chosen = fg.MyopicPolicy(projects([2] * 100, worths, [spending(cents / 100, at_most=(len(best) - 1) / 100)]))([0])
    assert chosen @ cents < len(best)
    assert chosen @ worths > 0.99 * best[-1]


def test_budgets_that_pull_against_each_other_are_settled():
    """The 15 projects that give most for their cost meet both limits exactly, so with any less cash nothing does."""
    costs, gains = np.random.default_rng(0).uniform(1, 2, (2, 40))
    best = gains / costs >= np.sort(gains / costs)[-15]
    rules = [spending(costs, at_most="cash"), spending(gains, at_least=gains @ best)]
    model = projects([2] * 40, np.ones(40), rules, [costs @ best - 0.01, costs @ best])
    assert np.array_equal(fg.RandomPolicy(model, 0)([1]), best)
    with pytest.raises(fg.ModelError, match="no action is legal"):
        fg.RandomPolicy(model, 0)([0])


def test_a_search_that_gives_up_does_not_claim_a_dead_end(monkeypatch):
    for name, value in [
        ("prefixes._MOST_TRIED", 1000),
        ("prefixes._MOST_TOTALS", 1000),
        ("feasibility._MOST_NODES", 1),
    ]:
        monkeypatch.setattr(f"factored_gym.model.network.joint.{name}", value)
    costs = np.random.default_rng(0).uniform(1, 2, 50)
    model = projects([2] * 50, np.ones(50), [spending(costs, at_least=costs[::2].sum(), at_most=costs[::2].sum())])
    with pytest.raises(fg.ModelError, match="cannot tell whether a state allows any joint action"):
        fg.FactoredEnv(model).reset(seed=0)

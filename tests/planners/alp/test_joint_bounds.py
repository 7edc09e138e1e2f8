"""The bound on joint-action models, held to a brute force's optimum and to the program written out in full."""

import functools
import itertools

import numpy as np
import pytest
from scipy.optimize import linprog

import factored_gym as fg
from factored_gym.planners import ALP, FVI, Exact, Plan, make_basis, theory, to_arrays
from factored_gym.planners.alp.compact_program import CompactProgram
from factored_gym.planners.values.linear import LinearValue
from tests.random_networks import Judge, random_network

pytestmark = pytest.mark.filterwarnings("ignore::factored_gym.ModelWarning")
NO_LIST = {"network.joint.actions.MOST_LISTED": 0}
WAYS = {
    "list": {},
    "list, all wide": {"network.joint.rules._NARROW": 0, "building.wiring._WIDE_SUM": 0},
    "no list": NO_LIST,
    "no list, all wide": NO_LIST
    | {"network.joint.rules._NARROW": 0, "building.wiring._WIDE_SUM": 0, "network.options._WIDEST_TERM": 10**5},
}


@functools.cache
def case(seed, joint=True, horizon=None):
    arguments = random_network(seed, joint=joint, horizon=horizon)
    return arguments, Judge(arguments).step()


def limit(monkeypatch, limits):
    for name, value in limits.items():
        monkeypatch.setattr(f"factored_gym.model.{name}", value)


def optimum(flat, discount):
    values = np.zeros(len(flat.states))
    for _ in range(200):
        values = flat.q(values, discount).max(axis=1)
    return values


def written_out(flat, features, discount):
    """The least mean of V, by one row for each state and legal action."""
    rows = (discount * flat.transitions @ features - features)[flat.legal.T]
    return linprog(features.mean(axis=0), rows, -flat.rewards.T[flat.legal.T], bounds=(None, None)).fun


def fleet(n, rules, *, intermediates=(), rewards=()):
    """A ring of pumps. One fails more often behind a broken one, and a repair costs 0.3."""
    works = np.array([[[0, 0], [0.7, 0.9]], np.full((2, 2), 0.97)])
    return fg.FactoredMDP(
        variables={f"pump{i}": 2 for i in range(n)},
        action_variables={f"fix{i}": 2 for i in range(n)},
        intermediates=intermediates,
        transitions=[
            fg.Transition(f"pump{i}", [f"fix{i}", f"pump{i}", f"pump{(i - 1) % n}"], np.stack([1 - works, works], -1))
            for i in range(n)
        ],
        rewards=[*(fg.Reward([f"pump{i}", f"fix{i}"], [[0, -0.3], [1, 0.7]]) for i in range(n)), *rewards],
        constraints=rules,
        start={f"pump{i}": 1 for i in range(n)},
        discount=0.9,
    )


def names(kind, n):
    return [f"{kind}{i}" for i in range(n)]


@pytest.mark.parametrize("constraints", ["exact", "sampled"])
@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("seed", range(7))
def test_the_bound_holds_and_only_multipliers_loosen_it(monkeypatch, seed, way, constraints):
    limit(monkeypatch, WAYS[way])
    arguments, flat = case(seed)
    plan = ALP("singles", constraints).plan(fg.FactoredMDP(**arguments))
    features = plan.basis.features(flat.states)
    assert plan.guarantee == "upper_bound"
    assert (features @ plan.weights >= optimum(flat, 0.8) - 1e-9).all()
    assert "Joint actions are chosen by" in plan.explanation
    is_relaxed = "Lagrange" in plan.explanation
    assert is_relaxed == (way == "no list, all wide" and constraints == "exact")
    excess = features.mean(axis=0) @ plan.weights - written_out(flat, features, 0.8)
    assert -1e-5 < excess < (np.inf if is_relaxed else 1e-4)


def relaxed_by_hand(model, plan, slacks):
    """The Lagrangian program with a row for every state and action, legal or not. `slacks` map both to a number."""
    arrays, actions = to_arrays(model.replace(constraints=[])), model.list_actions()
    features = plan.basis.features(arrays.states)
    rows = model.discount * arrays.transitions @ features - features
    columns = [
        np.broadcast_to(slack(arrays.states[None], actions[:, None]), rows.shape[:2])[..., None] for slack in slacks
    ]
    rows = np.concatenate([rows, *columns], axis=2).reshape(-1, features.shape[1] + len(slacks))
    bounds = [(None, None)] * features.shape[1] + [(0, None)] * len(slacks)
    return linprog([*features[-1], *[0] * len(slacks)], rows, -arrays.rewards.T.ravel(), bounds=bounds).fun


RULES = {
    "at most": (fg.Budget(names("fix", 5), at_most=1.5), [lambda x, a: 1 - a.sum(-1)]),
    "at least": (fg.Budget(names("fix", 5), at_least=4), [lambda x, a: a.sum(-1) - 4]),
    "both": (
        fg.Budget(names("fix", 5), at_least=3, at_most=4),
        [lambda x, a: a.sum(-1) - 3, lambda x, a: 4 - a.sum(-1)],
    ),
    "a variable": (fg.Budget(names("fix", 5), at_most="pump0"), [lambda x, a: x[..., 0] - a.sum(-1)]),
    "a sum": (
        fg.Budget(dict.fromkeys(names("fix", 5), 3), at_most="working"),
        [lambda x, a: x.sum(-1) - 3 * a.sum(-1)],
    ),
    "a sum of sums": (
        fg.Budget(dict.fromkeys(names("fix", 5), -1) | {"mixed": 0.5}, at_most=0),
        [lambda x, a: a.sum(-1) - (2 * x.sum(-1) - 3 * x[..., 1]) / 2],
    ),
}


@pytest.mark.parametrize("rule", RULES)
def test_a_wide_budget_gives_the_lagrangian_bound(monkeypatch, rule):
    budget, slacks = RULES[rule]
    sums = [fg.Sum("working", names("pump", 5)), fg.Sum("mixed", {"working": 2, "pump1": -3})]
    model = fleet(5, [budget], intermediates=sums)
    best = Exact().plan(model).start_value
    monkeypatch.setattr("factored_gym.planners.elimination.bellman_factors._MOST_LISTED", 0)
    monkeypatch.setattr("factored_gym.planners.elimination.legality._NARROW_LIMIT", 2)
    limit(monkeypatch, {"network.joint.rules._NARROW": 0})
    plan = ALP("graph", "exact", objective="start").plan(model.replace())
    assert best - 1e-6 <= plan.start_value == pytest.approx(relaxed_by_hand(model, plan, slacks), abs=1e-3)


def test_a_wide_sum_of_action_variables_keeps_a_bound(monkeypatch):
    crew, overtime = fg.Sum("crew", names("fix", 7)), fg.Reward(["crew"], lambda crew: -0.4 * crew**2)
    model = fleet(7, [], intermediates=[crew], rewards=[overtime])
    best, free = Exact().plan(model).start_value, Exact().plan(fleet(7, [])).start_value
    limit(monkeypatch, NO_LIST)
    relaxed = ALP("singles", "exact", objective="start").plan(model.replace())
    listed = ALP("singles", objective="start").plan(model.replace())
    assert "Lagrange" in relaxed.explanation
    assert "Lagrange" not in listed.explanation
    assert best <= listed.start_value <= relaxed.start_value + 1e-6 < free


def test_narrow_budgets_that_tie_too_much_together_are_relaxed(monkeypatch):
    limit(monkeypatch, NO_LIST)
    groups = itertools.combinations(names("fix", 13), 2)
    model = fleet(13, [fg.Budget(group, at_most=1) for group in groups])
    assert CompactProgram.tightest(make_basis(model, "singles"), 5000).n_multipliers == 13 * 12 / 2


@pytest.mark.parametrize("inexact", ["network.options._WIDEST_TERM", "network.joint.elimination._MOST_WORK"])
def test_an_approximate_backup_gives_no_bound(monkeypatch, inexact):
    limit(monkeypatch, NO_LIST | {inexact: 0})
    model = fleet(4, [fg.Budget(names("fix", 4), at_most=2)])
    plan = ALP("graph", "sampled").plan(model)
    assert (plan.guarantee, plan.n_samples) == ("none", 16)
    assert "approximate backup" in plan.explanation
    error = theory.bellman_error(plan)
    assert (error.method, error.exact, error.value_error_bound) == ("approximate", False, None)
    if inexact.endswith("TERM"):
        assert ALP("graph").plan(model).guarantee == "none"
        with pytest.raises(fg.InputError, match="too many action variables"):
            ALP("graph", "exact").plan(model)
    else:  # the program's own elimination needs no search
        assert ALP("graph").plan(model).guarantee == "upper_bound"


def test_many_joint_actions_are_certified_and_sampled_without_a_list():
    model = fleet(30, [fg.Budget(names("fix", 30), at_most=5)])
    plan = ALP("singles", "sampled", n_samples=1500).plan(model)
    assert (plan.guarantee, plan.action_search) == ("none", "elimination")
    certificate = fg.certify(plan, model, 100, max_constraints=2000)
    assert certificate.method == "relaxed"
    assert certificate.share > 0.9
    assert theory.bellman_error(plan, n_samples=200).method == "sampled"
    with pytest.raises(fg.InputError, match="needs a list of the joint actions"):
        theory.bellman_error(plan, "elimination")
    for lemma in (theory.contraction_factor, theory.auxiliary_mdp):
        with pytest.raises(fg.MemoryLimitError, match="list of the joint actions"):
            lemma(fleet(14, []), "singles")


@pytest.mark.parametrize("way", ["plain", *WAYS])
@pytest.mark.parametrize("seed", range(5))
def test_the_bellman_error_is_that_of_the_brute_force(monkeypatch, seed, way):
    limit(monkeypatch, WAYS.get(way, {}))
    arguments, flat = case(seed, way != "plain")
    basis = make_basis(fg.FactoredMDP(**arguments), "singles")
    weights = np.random.default_rng(seed).normal(size=len(basis))
    plan = Plan(LinearValue(basis, weights), "FVI", "auto", "converged", "none", "")
    values = basis.features(flat.states) @ weights
    expected = np.abs(flat.q(values, 0.8).max(axis=1) - values).max()
    error = theory.bellman_error(plan)
    assert error.method == ("enumeration" if way.startswith("no list") else "elimination")
    assert error.value == pytest.approx(expected)
    assert theory.bellman_error(plan, "sampled").value == pytest.approx(expected)


@pytest.mark.parametrize(("seed", "joint", "horizon"), [(1, True, None), (2, True, 3), (3, False, 3), (4, False, 3)])
def test_the_contraction_factor_covers_every_legal_action_and_step(seed, joint, horizon):
    arguments, _ = case(seed, joint, horizon)
    model, steps = fg.FactoredMDP(**arguments), [Judge(arguments).step(t) for t in range(horizon or 1)]
    features = make_basis(model, "singles", one_hot=True).features(steps[0].states)
    projected = features @ np.linalg.pinv(features, rcond=1e-10)
    norms = [np.abs(flat.transitions @ projected).sum(axis=2)[flat.legal.T & ~flat.terminal].max() for flat in steps]
    assert theory.contraction_factor(model, "singles", "least_squares") == pytest.approx(0.8 * max(norms))


def test_the_auxiliary_mdp_takes_joint_actions_and_names_what_it_cannot():
    model = fg.FactoredMDP(**case(0)[0])
    weights = FVI("singles", "probabilistic").plan(model).weights
    assert Exact().plan(theory.auxiliary_mdp(model, "singles")).weights[: len(weights)] == pytest.approx(
        weights, abs=1e-4
    )
    with pytest.raises(fg.InputError, match="no constraints"):
        theory.auxiliary_mdp(fleet(2, [fg.Budget(names("fix", 2), at_most=1)]), "singles")
    timed = fleet(2, []).replace(horizon=2, rewards=[fg.Reward([fg.STEP], [0, 1])])
    with pytest.raises(fg.InputError, match=r"reads fg\.STEP"):
        theory.auxiliary_mdp(timed, "singles")

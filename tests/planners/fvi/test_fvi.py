import numpy as np
import pytest

import factored_gym as fg
from factored_gym.envs import sysadmin_model
from factored_gym.planners import FVI, BasisFunction, Exact, make_basis, to_arrays
from factored_gym.planners.fvi.backup import SampledBackup
from factored_gym.support import threads
from tests.brute_force import random_arguments, random_case
from tests.examples import SYSADMIN_OPTIMAL, coin_flips, funnel, pump


def share_of_optimal(plan, dynamics, topology="ring"):
    return Exact().evaluate(plan, plan.model).start_value / SYSADMIN_OPTIMAL[dynamics, topology, 10][0]


def random_functions(model, flat, seed):
    """Random local features, and their matrix H by plain indexing."""
    random, functions, columns = np.random.default_rng(seed), [], []
    for _ in range(6):
        scope = random.choice(model.n_variables, random.integers(4), replace=False)
        table = random.normal(size=[model.sizes[variable] for variable in scope])
        functions.append(BasisFunction([model.variable_names[variable] for variable in scope], table))
        columns.append([table[tuple(state[scope])] for state in flat.states])
    return functions, np.transpose(columns)


@pytest.mark.parametrize("seed", range(12))
def test_backprojection_is_the_brute_force_expectation(seed):
    model, flat = random_case(seed)
    functions, features = random_functions(model, flat, seed)
    basis = make_basis(model, functions)
    assert basis.features(flat.states) == pytest.approx(features)
    for action in range(model.n_actions):
        assert basis.backprojection(flat.states, action) == pytest.approx(flat.transitions[action] @ features)
        assert basis.backprojection(flat.states[3], action) == pytest.approx(flat.transitions[action, 3] @ features)


@pytest.mark.parametrize("horizon", [None, 3])
@pytest.mark.parametrize("seed", range(12))
def test_q_values_and_greedy_actions_are_the_brute_force_ones(seed, horizon):
    model, flat = random_case(seed, horizon=horizon)
    functions, features = random_functions(model, flat, seed)
    plan = FVI(functions, rounds=1).plan(model)
    for t, later in enumerate([*plan.weights[1:], np.zeros(6)] if horizon else [plan.weights]):
        expected = flat.q(features @ later)
        assert plan.q_values(flat.states, t) == pytest.approx(expected)
        actions = plan.policy(flat.states, t)
        assert expected[np.arange(len(actions)), actions] == pytest.approx(expected.max(axis=1))
        assert actions.tolist() == [plan.policy(state, t) for state in flat.states]


@pytest.mark.parametrize("sparse_below", [0, 2])
@pytest.mark.parametrize("seed", range(6))
def test_dense_and_sparse_backups_are_the_brute_force_one(seed, sparse_below, monkeypatch):
    monkeypatch.setattr("factored_gym.planners.fvi.backup._SPARSE_BELOW", sparse_below)
    model, flat = random_case(seed)
    functions, features = random_functions(model, flat, seed)
    weights = np.random.default_rng(seed).normal(size=6)
    assert SampledBackup(make_basis(model, functions), flat.states.T)(weights) == pytest.approx(
        flat.q(features @ weights).max(axis=1)
    )


@pytest.mark.parametrize("seed", range(6))
def test_the_normalized_projection_is_algorithm_1(seed):
    model, flat = random_case(seed, terminals=False)
    rows = np.random.default_rng(seed).choice(len(flat.states), len(flat.states) // 2, replace=False)
    features = np.hstack([np.eye(size)[flat.states[:, variable]] for variable, size in enumerate(model.sizes)])
    inverse = np.linalg.pinv(features[rows], 1e-10) * features[rows].any(axis=0)[:, None]
    projection = inverse / np.maximum(np.abs(inverse).sum(axis=1, keepdims=True), 1e-300) / model.n_variables
    weights, changes = np.zeros(features.shape[1]), [np.inf]
    while changes[-1] >= 1e-6:
        weights, before = projection @ flat.q(features @ weights).max(axis=1)[rows], weights
        changes.append(np.abs(weights - before).max())
    plan = FVI("singles", "normalized", tol=1e-6, samples=flat.states[rows]).plan(model)
    assert plan.weights == pytest.approx(weights, abs=1e-12)
    assert plan.residuals == pytest.approx(changes[1:], abs=1e-12)
    assert plan.guarantee == "contraction"


@pytest.mark.parametrize(
    ("projection", "dynamics", "estimate", "share"),
    [
        ("normalized", "classic", 1.2, 0.913),
        ("normalized", "ippc", 1.1, 0.529),
        ("probabilistic", "classic", 111.7, 0.947),
        ("probabilistic", "ippc", 98.4, 0.529),
        ("least_squares", "classic", 150.0, 0.997),
        ("least_squares", "ippc", 211.6, 0.9997),
    ],
)
def test_the_papers_projections_give_the_figures_of_a_separate_implementation(projection, dynamics, estimate, share):
    plan = FVI(projection=projection).plan(sysadmin_model(dynamics=dynamics))
    assert (plan.n_samples, len(plan.weights)) == (1024, 40)
    assert plan.start_value == pytest.approx(estimate, abs=0.06)
    assert share_of_optimal(plan, dynamics) == pytest.approx(share, abs=0.0006)


@pytest.mark.parametrize("topology", ["ring", "bidirectional_ring", "star"])
@pytest.mark.parametrize("dynamics", ["classic", "ippc"])
def test_the_default_is_within_half_a_percent_of_optimal(dynamics, topology):
    for seed in range(3):
        assert (
            share_of_optimal(
                FVI(seed=seed, exact=False).plan(sysadmin_model(10, topology, dynamics)), dynamics, topology
            )
            >= 0.995
        )


@pytest.mark.parametrize(
    ("n", "dynamics", "floor"),
    [(30, "classic", 271), (30, "ippc", 396), (100, "classic", 702), (100, "ippc", 1032)],
)
def test_returns_and_values_on_large_rings(n, dynamics, floor):
    plan = FVI(exact=False).plan(sysadmin_model(n, dynamics=dynamics))
    result = fg.evaluate(plan, plan.model, 100, max_steps=200, control=plan)
    assert result.mean >= floor
    assert plan.value(np.ones(n, dtype=int)) == pytest.approx(result.mean, rel=0.05)


@pytest.mark.parametrize("seed", range(6))
def test_the_default_plans_well_on_larger_random_models(seed):
    model = fg.FactoredMDP(
        **random_arguments(
            seed,
            n_variables=10,
            terminals=seed % 2,
            preconditions=seed % 3 == 2,
            horizon=15 if seed > 3 else None,
        )
    )
    random, planned = (
        Exact().evaluate(policy, model).start_value for policy in (fg.RandomPolicy(model), FVI(exact=False).plan(model))
    )
    assert planned - random >= 0.99 * (Exact().plan(model).start_value - random)


def test_growth_from_single_variables_closes_the_gap():
    assert share_of_optimal(FVI("singles").plan(sysadmin_model()), "classic") < 0.99
    for seed in range(3):
        grown = FVI("singles", grow=True, max_features=120, seed=seed).plan(sysadmin_model())
        assert grown.rounds[0].n_features == 11 < len(grown.basis) <= 120
        assert share_of_optimal(grown, "classic") >= 0.995


@pytest.mark.parametrize("discount", [0.85, 0.95, 0.99])
@pytest.mark.parametrize("features", [[1, 2], [1, 1, 1, 2]])
def test_the_default_converges_where_least_squares_diverges(features, discount):
    model, basis = funnel(features, discount)
    with pytest.warns(fg.ConvergenceWarning, match="diverged"):
        diverged = FVI(basis, "least_squares").plan(model)
    assert (diverged.status, diverged.converged) == ("diverged", False)
    assert np.abs(diverged.weights).max() < 1 / (1 - discount)
    plan, slope = FVI(basis, rounds=1).plan(model), sum(features) / np.square(features).sum()
    # The closed form of w = g (1 + 2 γ w), where g blends least squares with its normalisation, 1/2.
    gain = plan.blend * slope + (1 - plan.blend) / 2
    assert plan.converged
    assert plan.weights[0] == pytest.approx(gain / (1 - 2 * discount * gain), rel=1e-2)
    assert plan.guarantee == ("contraction" if plan.blend == 0 else "none")
    assert FVI(basis).plan(model).converged


@pytest.mark.parametrize("projection", ["auto", "normalized"])
def test_the_iteration_cap_warns(projection):
    with pytest.warns(fg.ConvergenceWarning, match="max_iterations=3"):
        plan = FVI(projection=projection, max_iterations=3).plan(pump())
    assert (plan.converged, plan.iterations, plan.guarantee) == (False, 3, "none")


@pytest.mark.parametrize("factor", [1e-6, 1e6])
def test_the_scale_of_the_rewards_does_not_matter(factor):
    model = sysadmin_model()
    scaled = FVI(exact=False).plan(
        model.replace(rewards=[fg.Reward(own.scope, own.table * factor) for own in model.rewards])
    )
    optimum = SYSADMIN_OPTIMAL["classic", "ring", 10][0] * factor
    assert Exact().evaluate(scaled, scaled.model).start_value >= 0.995 * optimum
    assert scaled.start_value == pytest.approx(optimum, rel=0.01)


@pytest.mark.parametrize(
    ("model", "value"),
    [
        (pump(rewards=[]), 0),
        (sysadmin_model(20).replace(rewards=[fg.Reward([], 0)]), 0),
        (pump(discount=0, start={"pump": 1, "tank": 2}), 2),
        (coin_flips(), 1 / (1 - 0.9 * 0.75)),
        (funnel([1, 1, 1], 0.9, [1, 0, 2])[0], 1 + 0.9 * 20),
        (funnel([1], 0.5)[0], 2),
        (pump(horizon=1), 0),
    ],
    ids=["no rewards", "zero rewards", "no future", "one action", "certain", "one state", "one step"],
)
def test_degenerate_models_simply_work(model, value):
    assert FVI(exact=False).plan(model).start_value == pytest.approx(value, abs=1e-5)
    assert FVI(projection="normalized").plan(model).converged


@pytest.mark.parametrize("projection", ["auto", "least_squares"])
def test_a_rank_deficient_basis_simply_works(projection):
    basis = [
        ["pump", "tank"],
        ["tank"],
        BasisFunction(["tank"], [0, 0, 0]),
        BasisFunction([], 3),
        BasisFunction([], 3),
    ]
    states = to_arrays(pump()).states
    assert FVI(basis, projection).plan(pump()).value(states) == pytest.approx(
        Exact().plan(pump()).value(states), abs=0.01
    )


def test_a_seed_gives_one_plan_on_any_number_of_threads(monkeypatch):
    def weights(seed, n_threads):
        monkeypatch.setattr(threads, "available_threads", lambda: n_threads)
        return FVI(seed=seed, rounds=2).plan(sysadmin_model(40)).weights.tolist()

    assert weights(1, 1) == weights(1, 3) != weights(2, 1)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"projection": "normalised"}, "did you mean 'normalized'"),
        ({"basis": "pair"}, "did you mean 'pairs'"),
        ({"basis": [["pmup"]]}, "basis item 0: unknown variable 'pmup'"),
        ({"basis": []}, "non-empty"),
        ({"basis": [BasisFunction(["tank"], [1, 2])]}, r"expected \(3,\)"),
        ({"n_samples": 0}, "n_samples"),
        ({"tol": 0}, "tol"),
        ({"projection": "l1", "grow": True}, "need projection='auto'"),
        ({"projection": lambda features, values: values}, "must return"),
    ],
)
def test_bad_arguments_are_refused(settings, message):
    with pytest.raises(fg.InputError, match=message):
        FVI(**{"basis": "singles"} | settings).plan(pump())


@pytest.mark.parametrize(
    "settings",
    [
        {"basis": "full"},
        {"basis": "triples"},
        {"n_samples": 10**9},
        {"n_samples": 10**7, "projection": "normalized"},
    ],
)
def test_oversized_work_is_refused(settings):
    with pytest.raises(fg.MemoryLimitError):
        FVI(**settings).plan(sysadmin_model(100))

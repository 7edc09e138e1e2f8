"""Features with numeric factors, against sums over all next states."""

import itertools
import pickle
import tracemalloc

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.model.expectation import FeatureTable
from factored_gym.model.network.inference import long_sums, queries
from factored_gym.planners import ALP, BasisFunction, Plan, make_basis
from factored_gym.planners.values.linear import Basis, LinearValue
from tests.random_networks import Judge, random_network

pytestmark = pytest.mark.filterwarnings("ignore::factored_gym.ModelWarning")
WAYS = {
    "default": {},
    "elimination": {"_MOST_LISTED": 0, "_TABULATED_CELLS": 0},
    "listing": {"_WIDEST": 0, "_MOST_LISTED": 10**9, "_TABULATED_CELLS": 0},
}


def tabled_basis(model, seed):
    """With each feature as a function of a state, written without the basis."""
    random, sizes = np.random.default_rng(seed), model.sizes
    first, second, pair = (
        random.normal(size=shape) for shape in [(sizes[0], 3), (sizes[1], 2), (sizes[2], sizes[1], 2)]
    )
    adds = tuple(np.arange(size) * weight for size, weight in zip(sizes, [1, 3, 1], strict=True))
    of_sum = random.normal(size=(1 + sum(map(max, adds)), 2))
    feature_tables = [
        FeatureTable((0,), first, ("a", "b", "c")),
        FeatureTable((1,), second, ("d", "e")),
        FeatureTable((2, 1), pair, ("f", "g")),
        FeatureTable((0, 1, 2), of_sum, ("h", "i"), adds),
    ]
    features = {
        (): lambda x: 1,
        ((3, 2),): lambda x: first[x[0], 2],
        ((5, 1),): lambda x: pair[x[2], x[1], 1],
        ((6, 1),): lambda x: of_sum[x[0] + 3 * x[1] + x[2], 1],
        ((0, 1), (5, 0)): lambda x: (x[0] == 1) * pair[x[2], x[1], 0],
        ((3, 0), (4, 1)): lambda x: first[x[0], 0] * second[x[1], 1],
        ((3, 2), (5, 1)): lambda x: first[x[0], 2] * pair[x[2], x[1], 1],
        ((2, 0), (3, 0), (4, 0)): lambda x: (x[2] == 0) * first[x[0], 0] * second[x[1], 0],
    }
    basis = Basis(model, features, feature_tables=feature_tables)
    return basis, [features[conjunction] for conjunction in basis.conjunctions]


def case(seed, joint=False):
    arguments = random_network(seed, joint=joint, conditions=False)
    model, flat = fg.FactoredMDP(**arguments), Judge(arguments).step()
    basis, functions = tabled_basis(model, seed)
    return model, flat, basis, np.array([[function(state) for function in functions] for state in flat.states], float)


def plan_of(basis, weights):
    return Plan(LinearValue(basis, weights), "FVI", "auto", "converged", "none", "")


@pytest.mark.parametrize("way", WAYS)
@pytest.mark.parametrize("seed", range(12))
def test_q_values_are_the_sums_over_next_states(monkeypatch, way, seed):
    for name, setting in WAYS[way].items():
        monkeypatch.setattr(queries, name, setting)
    model, flat, basis, features = case(seed, joint=seed % 3 == 0)
    weights = np.random.default_rng(seed).normal(size=len(basis))
    assert basis.features(flat.states) == pytest.approx(features)
    assert plan_of(basis, weights).q_values(flat.states) == pytest.approx(flat.q(features @ weights, model.discount))


def test_sampled_expectations_are_near_the_sums(monkeypatch):
    monkeypatch.setattr(queries, "_WIDEST", 0)
    monkeypatch.setattr(queries, "_MOST_LISTED", 0)
    _, flat, basis, features = case(1)
    expected = flat.transitions[0] @ features
    assert basis.lookahead.is_sampled
    assert np.abs(basis.backprojection(flat.states, 0) - expected).mean() < 0.1 * np.abs(expected - features).mean()


def test_a_function_of_a_long_sum_has_the_mean_of_the_convolution():
    model = fg.envs.sysadmin_model(long_sums._LEAST_TERMS + 6)
    n, state = model.n_variables, np.arange(model.n_variables) % 3 > 0
    hinge = np.maximum(np.arange(n + 1.0) - 17, 0)
    basis = Basis(
        model, [((n, 0),)], feature_tables=[FeatureTable(tuple(range(n)), hinge[:, None], ("h",), (np.arange(2),) * n)]
    )
    for action in (0, 1, 4):
        chances = np.ones(1)
        for running in make_basis(model, "singles").backprojection(state.astype(int), action)[1:]:
            chances = np.convolve(chances, [1 - running, running])
        assert basis.backprojection(state.astype(int), action)[1] == pytest.approx(chances @ hinge)


def test_means_peaks_and_indicators_describe_the_same_features():
    model, flat, basis, features = case(2)
    rows = [np.random.default_rng(size).dirichlet(np.ones(size)) for size in model.sizes]
    chances = np.prod([row[flat.states[:, k]] for k, row in enumerate(rows)], axis=0)
    assert basis.means(rows) == pytest.approx(chances @ features)
    assert basis.norm_bound >= np.abs(features).sum(axis=1).max()
    assert not basis.spelled_out.feature_tables
    assert basis.spelled_out.features(flat.states) == pytest.approx(features)
    assert basis.names[basis.conjunctions.index(((3, 0), (4, 1)))] == "a * e"


def test_a_plan_with_feature_tables_is_saved_and_pickled_whole(tmp_path):
    model, flat, basis, features = case(4)
    weights = np.arange(len(basis), dtype=float)
    plan_of(basis, weights).save(tmp_path / "plan.npz")
    for plan in fg.load_plan(tmp_path / "plan.npz"), pickle.loads(pickle.dumps(plan_of(basis, weights))):
        assert plan.basis.names == basis.names
        assert plan.q_values(flat.states) == pytest.approx(flat.q(features @ weights, model.discount))


def monomials(names, size, degree):
    for powers in itertools.product(range(degree + 1), repeat=len(names)):
        if sum(powers) <= degree:
            scope = [name for name, power in zip(names, powers, strict=True) if power]
            grids = np.ix_(*(np.arange(size) ** power for power in powers if power))
            yield BasisFunction(scope, np.prod(np.broadcast_arrays(*grids), axis=0) if scope else 1.0)


def test_polynomials_of_long_queues_are_not_expanded_to_indicators():
    model = fg.envs.queues_model(38, discount=0.99)
    functions = list(monomials(model.variable_names, 39, 3))
    tracemalloc.start()
    basis = make_basis(model, functions)
    features = basis.features([3, 5, 7, 11])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e7  # as indicators, the 35 monomials have 230,000 conjunctions
    assert len(basis.conjunctions) == len(functions)
    assert features.sum() == pytest.approx(
        sum(3**a * 5**b * 7**c * 11**d for a, b, c, d in itertools.product(range(4), repeat=4) if a + b + c + d <= 3)
    )


@pytest.mark.parametrize("constraints", ["exact", "sampled"])
def test_alp_with_the_optimal_values_as_a_feature_finds_them(constraints):
    arguments = {"routing": [1, None], "servers": [[0, 1]], "arrivals": [0.1, 0], "services": [0.4, 0.4]}
    model = fg.envs.queues_model(9, **arguments, discount=0.9)
    best = fg.planners.Exact().plan(model)
    basis = [BasisFunction([], 1.0), BasisFunction(model.variable_names, best.weights.reshape(10, 10))]
    plan = ALP(basis, constraints=constraints).plan(model)
    assert plan.basis.feature_tables
    assert plan.weights == pytest.approx([0, 1], abs=1e-5)

"""Relaxed programs, horizons and the first step: each bound against the optimum of random models."""

import itertools

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.planners import ALP, Exact, make_basis
from factored_gym.planners.alp import horizon_program, relaxed_program, upper_bound
from factored_gym.planners.alp.compact_program import CompactProgram
from factored_gym.planners.alp.first_step import backed_up
from factored_gym.planners.alp.horizon_program import HorizonProgram
from factored_gym.planners.alp.relaxed_program import RelaxedProgram
from factored_gym.planners.elimination.regions import Regions
from tests.brute_force import flatten, random_arguments
from tests.examples import SYSADMIN_OPTIMAL
from tests.random_networks import random_network

pytestmark = pytest.mark.filterwarnings("ignore::factored_gym.ModelWarning")


def random_model(seed, horizon=None):
    """Even seeds have sums, shared draws and the step, and half of those joint actions. Odd ones are wider."""
    if seed % 2:
        return fg.FactoredMDP(
            **random_arguments(seed, terminals=seed % 3 == 0, preconditions=True, horizon=horizon, n_variables=5)
        )
    return fg.FactoredMDP(**random_network(seed, horizon=horizon, joint=seed % 4 == 0))


@pytest.fixture(params=[256, 1], ids=["sums spelt out", "sums kept"])
def _sums(request, monkeypatch):
    monkeypatch.setattr(relaxed_program, "_WIDEST_WITHOUT_SUMS", request.param)


@pytest.mark.usefixtures("_sums")
@pytest.mark.parametrize("seed", range(16))
def test_relaxed_values_are_above_the_optimum_in_every_state(seed):
    model = random_model(seed)
    best, states = Exact(reachable=False).plan(model), np.indices(model.sizes).reshape(model.n_variables, -1).T
    plan = ALP("singles" if seed % 3 else "graph", "relaxed", objective="first_step").plan(model)
    assert (plan.method, plan.guarantee) == ("relaxed", "upper_bound")
    assert np.all(plan.value(states) >= best.value(states) - 1e-7)
    assert best.start_value - 1e-7 <= backed_up(plan.value_function) <= plan.start_value + 1e-7


@pytest.mark.parametrize("seed", range(6))
def test_the_relaxed_violation_holds_for_any_weights_and_transfers(seed):
    arguments, random = random_arguments(seed, preconditions=True), np.random.default_rng(seed)
    model, flat = fg.FactoredMDP(**arguments), flatten(arguments)
    program = RelaxedProgram.tightest(basis := make_basis(model, "graph"), 10**5)
    weights = random.normal(size=len(basis))
    values = basis.features(flat.states) @ weights
    for size in (0, 0.1):
        rest = size * random.normal(size=program.n_variables - len(basis))
        assert program.violation(weights, rest) >= (flat.q(values).max(axis=1) - values).max() - 1e-9


def test_relaxing_a_chain_loses_next_to_nothing_and_a_full_basis_nothing():
    chain = fg.envs.sysadmin_model(8, topology=[[], *([k] for k in range(7))])
    exact, relaxed = (ALP("graph", kind, objective="start").plan(chain).start_value for kind in ("exact", "relaxed"))
    assert exact - 1e-6 <= relaxed <= 1.01 * exact
    full = ALP("full", "relaxed", objective="first_step").plan(fg.envs.sysadmin_model(4))
    assert backed_up(full.value_function) == pytest.approx(SYSADMIN_OPTIMAL["classic", "ring", 4][0], abs=1e-3)


def test_borders_join_the_regions_of_every_shared_scope():
    random = np.random.default_rng(0)
    regions = Regions(tuple(sorted(random.choice(9, 4, replace=False).tolist())) for _ in range(12))
    borders = list(regions.borders())
    for first, second in itertools.combinations(range(1, len(regions.scopes)), 2):
        shared, reached = set(regions.scopes[first]) & set(regions.scopes[second]), {first}
        for _ in regions.scopes:
            reached |= {end for b in borders if shared <= set(b.scope) and reached & set(b[:2]) for end in b[:2]}
        assert second in reached or not shared


@pytest.mark.usefixtures("_sums")
@pytest.mark.parametrize("seed", range(16))
def test_bounds_for_a_horizon_are_above_the_optimum(seed, monkeypatch):
    monkeypatch.setattr(horizon_program, "_MOST_STRETCHES", 3)  # so that most steps lie between the checked ones
    model = random_model(seed, horizon=[1, 4, 25][seed % 3] if seed % 2 else 3)
    model = model.replace(discount=1) if seed % 5 else model
    best, basis = Exact().plan(model).start_value, make_basis(model, "singles")
    exact, relaxed = (HorizonProgram(kind, basis, 10**6).bound() for kind in (CompactProgram, RelaxedProgram))
    assert min(exact, relaxed) >= best - 1e-7


@pytest.mark.parametrize("seed", range(6))
def test_with_a_full_basis_and_every_step_the_horizons_bound_is_the_optimum(seed):
    model = random_model(seed, horizon=3)
    bound = HorizonProgram(CompactProgram, make_basis(model, "full"), 10**6).bound()
    assert bound == pytest.approx(Exact().plan(model).start_value, abs=1e-5)


@pytest.mark.parametrize("horizon", [None, 12])
def test_a_cost_and_an_end_on_a_wide_sum_are_bounded_through_multipliers(horizon):
    names = [f"x{k}" for k in range(10)]
    model = fg.FactoredMDP(
        dict.fromkeys(names, 2),
        ["wait", *names],
        [fg.Transition(name, [name], [[0.9, 0.1], [0.2, 0.8]], {name: [[1, 0], [1, 0]]}) for name in names],
        [fg.Reward(["count"], lambda count: 5 - count - 2 * max(count - 2, 0))],
        dict.fromkeys(names, 0),
        0.8,
        horizon,
        intermediates=[fg.Sum("count", names)],
        terminals=[fg.Terminal(["count"], lambda count: count >= 9)],
    )
    basis, best = make_basis(model, "singles"), Exact().plan(model).start_value
    program = RelaxedProgram.tightest(basis, 500)
    assert program.n_multipliers == 4
    if horizon:
        bound = HorizonProgram(RelaxedProgram, basis, 5000).bound()
    else:
        bound = ALP(basis, "relaxed", objective="start").plan(model).start_value
    assert best <= bound < 5 / (1 - 0.8)


def test_a_small_model_is_certified_against_its_optimum():
    model = fg.from_rddl("SysAdmin_MDP_ippc2011", "1")
    best = Exact().plan(model)
    certificate = fg.certify(best, model, 100)
    assert (certificate.method, certificate.upper) == ("optimal", pytest.approx(best.start_value))
    assert certificate.share > 0.99


@pytest.mark.parametrize("horizon", [None, 20])
def test_a_grid_that_is_too_wide_to_eliminate_is_certified(horizon):
    model = fg.envs.sysadmin_model(64, topology="grid", horizon=horizon, discount=0.8)
    certificate = fg.certify(fg.RandomPolicy(model), model, 20, basis="singles", max_constraints=9000)
    assert certificate.method == "relaxed"
    assert 0 < certificate.lower < certificate.upper < 65 / (1 - 0.8)


def test_more_constraints_buy_part_of_a_rung_and_a_tighter_bound():
    model = fg.envs.sysadmin_model(20)
    low, high = (upper_bound.upper_bound(model, None, most) for most in (800, 1500))
    assert low.n_features < high.n_features < 1 + 20 * 4
    assert high.value < low.value
    with pytest.raises(fg.InputError, match="too wide for a bound"):
        fg.certify(fg.RandomPolicy(model), model, max_constraints=50)

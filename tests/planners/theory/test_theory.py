"""The paper's statements: property tests for those that hold, counter-examples for those that do not."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog, minimize

import factored_gym as fg
from factored_gym.envs import sysadmin_model
from factored_gym.planners import ALP, FVI, BasisFunction, Exact, make_basis, projections, theory, to_arrays
from factored_gym.planners.sampling.uniform import uniform_states
from factored_gym.planners.values.linear.linear_value import LinearValue
from tests.brute_force import random_case
from tests.examples import funnel, pump

TWO = np.array([[1.0], [2.0]])
GUARANTEED = [
    projections.normalized,
    projections.probabilistic,
    projections.normalized_map(lambda features: np.sin(features.T + 1)),
]


def norm(array):
    return np.linalg.norm(array, np.inf)


@pytest.mark.parametrize("seed", range(5))
def test_each_projection_solves_its_own_problem(seed):
    random = np.random.default_rng(seed)
    features, values = (
        random.normal(size=(12, 3)) ** 3,
        np.sign(random.normal(size=12)) * random.uniform(0.9, 1, 12),
    )
    features = np.column_stack([features, features[:, 0] * 2, np.sign(values) * np.arange(12)])
    rivals = random.normal(size=(5, 3000)) * np.logspace(-4, 0, 3000)
    for name, order in [
        ("least_squares", 2),
        ("max_norm", np.inf),
        ("l1", 1),
        ("constrained_least_squares", 2),
        ("constrained_max_norm", np.inf),
    ]:
        fit, limit = (
            features @ projections.BY_NAME[name](features, values),
            norm(values) if "constrained" in name else np.inf,
        )
        others = fit[:, None] + features @ rivals
        assert norm(fit) <= limit + 1e-7
        errors = np.linalg.norm(others - values[:, None], order, axis=0)[np.abs(others).max(axis=0) <= limit]
        assert np.linalg.norm(fit - values, order) <= errors.min() + 1e-7
    walls = {
        "type": "ineq",
        "fun": lambda weights: norm(values) - np.r_[features @ weights, -features @ weights],
    }
    peer = minimize(
        lambda weights: ((features @ weights - values) ** 2).sum(), np.zeros(5), constraints=walls, tol=1e-12
    )
    assert features @ projections.constrained_least_squares(features, values) == pytest.approx(
        features @ peer.x, abs=1e-4
    )


@pytest.mark.parametrize("name", projections.BY_NAME)
def test_every_projection_runs_in_fvi(name):
    # With a full one-hot basis H is the identity, every projection is too, and FVI is value iteration.
    model, flat = random_case(0, n_variables=3, discount=0.5)
    plan = FVI("full", name).plan(model)
    assert plan.value(flat.states) == pytest.approx(flat.optimal_values(), abs=1e-4)
    assert plan.guarantee == ("contraction" if name in ("normalized", "probabilistic") else "none")


def test_an_oscillation_is_reported_long_before_the_cap():
    with pytest.warns(fg.ConvergenceWarning, match="oscillated"):
        plan = FVI([BasisFunction([], 1)], lambda features, values: [1 - np.sign(values[0] - 1)]).plan(funnel([1])[0])
    assert (plan.converged, plan.iterations < 200) == (False, True)


def test_users_pass_their_own_projection():
    def ridge(features, values):
        return np.linalg.solve(features.T @ features + 5, features.T @ values)

    model, basis = funnel([1, 2], 0.5)
    plan = FVI(basis, ridge).plan(model)
    assert (plan.method, plan.guarantee, plan.weights[0]) == ("ridge", "none", pytest.approx(0.3 / 0.7))


def test_the_appendix_figures_hold():
    assert norm(TWO @ projections.least_squares(TWO, [1, 1])) == pytest.approx(6 / 5)
    assert norm(TWO @ projections.max_norm(TWO, [1, 1])) == pytest.approx(4 / 3)


def test_algorithm_1_must_repeat_until_the_change_is_small():
    residuals = FVI(projection="normalized", tol=1e-3).plan(pump()).residuals
    assert residuals[-1] < 1e-3 <= residuals[:-1].min()  # as printed, it would have stopped after the first


@pytest.mark.parametrize("seed", range(10))
def test_normalisation_gives_a_non_expansion_but_no_row_sums_of_one(seed):
    random = np.random.default_rng(seed)
    features, matrix = random.normal(size=(9, 4)), random.normal(size=(4, 9))
    normalised = projections.normalize(matrix, features)
    assert np.abs(normalised).sum(axis=1) == pytest.approx(np.full(4, 1 / norm(features)))
    assert norm(features @ normalised) < 0.99


def test_the_sampled_projection_is_no_sub_matrix():
    sample = TWO[:1]
    assert projections.least_squares.matrix(sample) @ sample == pytest.approx(1)
    assert projections.least_squares.matrix(TWO)[:, :1] @ sample == pytest.approx(0.2)


def test_normalising_on_the_sample_alone_does_not_ensure_convergence():
    model, basis = funnel([1, 2], 0.9)
    assert norm(TWO[:1] @ projections.normalized.matrix(TWO[:1])) == 1
    assert theory.contraction_factor(model, basis, samples=[[0]], norm_bound=1) == pytest.approx(1.8)
    with pytest.warns(fg.ConvergenceWarning, match="diverged"):
        FVI(basis, projections.normalized.__call__, samples=[[0]]).plan(model)
    assert theory.contraction_factor(model, basis, samples=[[0]]) == pytest.approx(0.9)
    assert FVI(basis, "normalized", samples=[[0]]).plan(model).weights == pytest.approx([5], abs=1e-4)


def test_least_squares_diverges_beyond_five_sixths():
    model, basis = funnel([1, 2], 0.8)
    assert theory.contraction_factor(model, basis, "least_squares") == pytest.approx(1.2 * 0.8)
    assert FVI(basis, "least_squares").plan(model).weights == pytest.approx([0.6 / (1 - 0.96)], abs=1e-4)


def test_the_l1_projection_can_expand_and_diverge():
    features = np.array([[1], [1], [1], [2]])
    assert norm(features @ projections.l1(features, np.ones(4))) == pytest.approx(2)
    assert not projections.l1.guarantees_convergence
    model, basis = funnel([1, 1, 1, 2], 0.6)
    with pytest.warns(fg.ConvergenceWarning, match="diverged"):
        FVI(basis, "l1").plan(model)
    assert FVI(basis, "l1").plan(model.replace(discount=0.4)).weights == pytest.approx([5], abs=1e-4)


@pytest.mark.parametrize(
    ("projection", "distance"),
    [(projections.constrained_least_squares, 1.2), (projections.constrained_max_norm, 4 / 3)],
)
def test_the_constrained_projections_can_expand(projection, distance):
    assert norm(TWO @ (projection(TWO, [4, 0]) - projection(TWO, [5, 1]))) == pytest.approx(distance)
    assert not projection.guarantees_convergence


def test_the_linear_program_as_printed_is_not_optimal():
    model, flat = random_case(0)
    rows = (flat.discount * flat.transitions - np.eye(len(flat.states))).reshape(-1, len(flat.states))
    printed = linprog(-np.ones(len(flat.states)), -rows, flat.rewards.T.ravel(), bounds=(None, None)).x
    assert (printed < flat.optimal_values() - 0.1).all()
    assert ALP("full").plan(model).value(flat.states) == pytest.approx(flat.optimal_values(), abs=1e-6)


@pytest.mark.parametrize("projection", GUARANTEED, ids=str)
@pytest.mark.parametrize("seed", range(6))
def test_the_first_two_lemmas(seed, projection):
    model, flat = random_case(seed)
    plan, optimal = FVI("singles", projection, tol=1e-11).plan(model), flat.optimal_values()
    features, weights = (
        plan.basis.features(flat.states),
        np.random.default_rng(seed).normal(size=len(plan.basis)) * 100,
    )
    matrix = projection.matrix(features)
    for _ in range(400):
        weights = matrix @ flat.q(features @ weights).max(axis=1)
    assert weights == pytest.approx(plan.weights, abs=1e-8)
    bound = theory.error_bound(features, optimal, model.discount, projection)
    assert bound == pytest.approx(norm(features @ matrix @ optimal - optimal) * 10)
    assert norm(features @ weights - optimal) <= bound


@pytest.mark.parametrize("seed", range(6))
def test_the_contraction_factor_bounds_the_sampled_iteration(seed):
    model, flat = random_case(seed)
    samples = flat.states[::3]
    residuals = FVI("pairs", "probabilistic", samples=samples).plan(model).residuals
    factor = theory.contraction_factor(model, "pairs", "probabilistic", samples)
    assert factor <= model.discount + 1e-12
    assert (
        residuals <= residuals[0] * model.discount * factor ** np.arange(-1, len(residuals) - 1) / factor + 1e-12
    ).all()


@pytest.mark.parametrize("basis", ["singles", "graph"])
def test_the_sampling_lemmas(basis):
    """Hᵀ B / states from a uniform sample keeps to Hoeffding's bound, which reads only the largest entries."""
    model, epsilon, delta = sysadmin_model(8), 0.05, 0.1
    features, random = make_basis(model, basis, one_hot=True), np.random.default_rng(0)
    flat = to_arrays(model)
    matrix = features.features(flat.states)
    exact = matrix.T @ flat.transitions[1] @ matrix / len(matrix)
    n = int(np.ceil(np.log(2 * exact.size / delta) / (2 * epsilon**2)))  # for entries in [0, 1]
    errors = []
    for _ in range(20):
        sample = uniform_states(sysadmin_model(16), n, random)[:8].T  # a larger space, so that it is not enumerated
        errors.append(np.abs(features.features(sample).T @ features.backprojection(sample, 1) / n - exact).max())
    assert 0 < np.quantile(errors, 1 - delta) <= epsilon


def test_sampled_weights_approach_the_full_ones_as_the_theorem_says():
    model = sysadmin_model(14, discount=0.7)
    full = FVI("singles", "probabilistic", n_samples=2**14).plan(model).weights
    errors = [
        np.mean([norm(FVI("singles", "probabilistic", n, seed=seed).plan(model).weights - full) for seed in range(8)])
        for n in (100, 1600)
    ]
    assert errors[0] / errors[1] == pytest.approx(4, rel=0.5)
    assert theory.sample_size(10, 0.1, 0.1, constant=2) == 92_104  # 2 · 100² · ln 100


@pytest.mark.parametrize("seed", range(4))
def test_value_iteration_on_the_auxiliary_mdp_is_fvi_with_the_probabilistic_projection(seed):
    model, flat = random_case(6 * seed)
    scopes = [["v0", "v1"], ["v2"], ["v2", "v3"]]
    weights = FVI(scopes, "probabilistic", tol=1e-11).plan(model).weights
    assert Exact().plan(theory.auxiliary_mdp(model, scopes)).weights[: len(weights)] == pytest.approx(weights, abs=1e-7)

    printed = theory.auxiliary_mdp(model, scopes, as_printed=True)
    features = make_basis(model, scopes, one_hot=True).features(flat.states) / 3
    posterior = (features / features.sum(axis=0)).T
    assert printed.transitions[0].table == pytest.approx(posterior @ flat.transitions[0] @ features)
    # With H[x, s] as the last factor, the transitions would not matter at all.
    assert printed.transitions[0].table != pytest.approx(posterior @ features)


def test_the_printed_auxiliary_mdp_takes_the_maximum_in_the_wrong_place():
    # One constant feature over two equally likely states, each of which pays for another action.
    guess = fg.FactoredMDP(
        {"x": 2},
        ["left", "right"],
        [fg.Transition("x", [], [0.5, 0.5])],
        [fg.Reward(["x"], [1, 0], {"right": [0, 1]})],
        {"x": 0},
        0.9,
    )
    assert FVI([[]], "probabilistic").plan(guess).weights == pytest.approx([10])
    assert Exact().plan(theory.auxiliary_mdp(guess, [[]])).weights[0] == pytest.approx(10)
    assert Exact().plan(theory.auxiliary_mdp(guess, [[]], as_printed=True)).weights == pytest.approx([5])
    chain = funnel([1, 2, 3], rewards=[3, 0, 1])[0]  # with one action the two agree
    assert Exact().plan(theory.auxiliary_mdp(chain, [["x"], []], as_printed=True)).weights == pytest.approx(
        FVI([["x"], []], "probabilistic").plan(chain).weights, rel=1e-5
    )


@pytest.mark.parametrize(
    "planner",
    [FVI("singles", rounds=1), FVI("pairs", "normalized"), ALP("singles")],
    ids=["fvi", "paper", "alp"],
)
@pytest.mark.parametrize("seed", range(12))
def test_the_bellman_error_by_elimination_is_the_brute_force_one(seed, planner):
    model, flat = random_case(seed, n_variables=5)
    plan = planner.plan(model)
    values = plan.basis.features(flat.states) @ plan.weights
    error = theory.bellman_error(plan)
    assert (error.method, error.value) == (
        "elimination",
        pytest.approx(norm(flat.q(values).max(axis=1) - values)),
    )
    assert theory.bellman_error(plan, "sampled").value == pytest.approx(error.value)
    assert norm(values - flat.optimal_values()) <= error.value_error_bound + 1e-9
    assert norm(flat.policy_values(plan.policy(flat.states)) - flat.optimal_values()) <= error.policy_loss_bound + 1e-9


@pytest.mark.parametrize("penalty", [-1e9, -1e30, -1e300])
@pytest.mark.parametrize("where", ["default", "override", "both"])
def test_a_huge_penalty_does_not_blur_the_bellman_error(penalty, where):
    def model_with(cost):
        banned, free = [cost, 0], [0, 0]
        tables = {"default": (banned, free), "override": (free, banned), "both": (banned, banned)}[where]
        return pump(rewards=[*pump().rewards, fg.Reward(["pump"], tables[0], {"repair": tables[1]})])

    plan = FVI("singles", "normalized").plan(model_with(-1 if where == "both" else -1000))
    expected = -penalty if where == "both" else theory.bellman_error(plan, "sampled").value
    function = LinearValue(make_basis(model_with(penalty), "singles", one_hot=True), plan.weights)
    assert theory.bellman_error(replace(plan, value_function=function), "elimination").value == pytest.approx(expected)


@pytest.mark.parametrize("huge", [-1e7, -1e12, 1e30])
def test_a_huge_value_does_not_blur_the_others_in_a_linear_program(huge):
    for projection in (projections.l1, projections.max_norm, projections.constrained_max_norm):
        assert projection(np.eye(4), [0.3, 2, -5, huge]) == pytest.approx([0.3, 2, -5, huge], rel=1e-6)
    assert projections.l1(np.ones((5, 1)), [0.3, 2, -5, huge, -huge]) == pytest.approx([0.3], rel=1e-6)
    assert projections.max_norm(np.ones((2, 1)), [1, huge]) == pytest.approx([(1 + huge) / 2])


def test_a_sampled_bellman_error_says_so_and_gives_no_bound():
    ring = ALP().plan(sysadmin_model(30))
    sampled = theory.bellman_error(ring, "sampled", 2000)
    assert (sampled.exact, sampled.value_error_bound) == (False, None)
    assert sampled.value < theory.bellman_error(ring, "elimination").value
    assert theory.bellman_error(ALP().plan(sysadmin_model(40, "star")), n_samples=100).method == "sampled"


def test_the_theory_refuses_what_it_does_not_cover():
    model, basis = funnel([1, 2])
    with pytest.raises(fg.InputError, match="only for non-expansions"):
        theory.error_bound(TWO, [1, 1], 0.9, "l1")
    with pytest.raises(fg.InputError, match="linear projection"):
        theory.contraction_factor(model, basis, "max_norm")
    with pytest.raises(fg.InputError, match="cover uniformly"):
        theory.auxiliary_mdp(model, basis)
    with pytest.raises(fg.InputError, match="criterion='average'"):
        theory.auxiliary_mdp(model.replace(criterion="average"), [["x"]])
    assert theory.BellmanError(0.1, "elimination", discount=1).policy_loss_bound is None

"""The approximate linear program."""

import time
from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy import sparse

from factored_gym.model import FactoredMDP, ModelSource, model_of
from factored_gym.planners.alp.compact_program import CompactProgram
from factored_gym.planners.alp.sampled_program import SampledProgram, constraint_states
from factored_gym.planners.elimination.bucket_tree import TooWideError
from factored_gym.planners.linear import Basis, BasisLike, LinearValue, make_basis
from factored_gym.planners.plan import Guarantee, Plan
from factored_gym.support.arrays import Floats, Ints
from factored_gym.support.checks import check_choice, check_integer, check_seed
from factored_gym.support.errors import InputError, PlanningError
from factored_gym.support.memory import require_memory
from factored_gym.support.threads import single_threaded_blas

_BYTES_PER_ROW = 2000  # as HiGHS was seen to need
_LEAST_SAMPLES, _SAMPLES_PER_FEATURE = 4000, 20  # with fewer, the sampled program is often unbounded


@dataclass(frozen=True)
class ALP:
    """Minimises Σ_x α(x) V(x) subject to V(x) ≥ R(x, a) + γ E[V(x') | x, a], with V in the span of the basis.

    Any V that meets all the constraints is at least V* in every state. With sampled constraints it need
    not be; `plan.guarantee` is "upper_bound" only where it is.

    Args:
        basis: As for `FVI`; the graph's scopes by default.
        constraints: "exact" holds all of them, by variable elimination. "sampled" takes uniform states
            and random walks from them.
            "auto" is exact unless the model is too wide.
        objective: α: "uniform", or "start", which gives the tightest bound at the start but often a poorer policy.
        n_samples: States for sampled constraints. By default it follows the number of features.
        seed: For that sample.
        max_constraints: The largest exact program to attempt.

    Raises:
        InputError: If an argument is out of range.

    Example:
        >>> bound = ALP(objective="start").plan(fg.envs.sysadmin_model(8))
        >>> bound.guarantee, bound.start_value >= 131.4  # the optimum
        ('upper_bound', True)
    """

    basis: BasisLike = None
    constraints: str = "auto"
    _: KW_ONLY
    objective: str = "uniform"
    n_samples: int | None = None
    seed: int | None = 0
    max_constraints: int = 60_000

    def __post_init__(self) -> None:
        check_choice("constraints", self.constraints, ["auto", "exact", "sampled"])
        check_choice("objective", self.objective, ["uniform", "start"])
        check_integer("max_constraints", self.max_constraints)
        check_seed(self.seed)
        if self.n_samples is not None:
            check_integer("n_samples", self.n_samples)

    def plan(self, env: ModelSource) -> Plan:
        """Solve the program.

        Args:
            env: A discounted model without a horizon, or an env that has one.

        Returns:
            The plan; its `method` says which constraints it met.

        Raises:
            InputError: If the model has a horizon, or is too wide for constraints="exact".
            PlanningError: If the program is infeasible or unbounded.
        """
        model, started = model_of(env), time.perf_counter()
        if model.horizon is not None:
            raise InputError(
                "ALP needs a discounted model without a horizon; try model.replace(horizon=None, discount=0.95)"
            )
        basis = make_basis(model, "graph" if self.basis is None else self.basis)
        program = None if self.constraints == "sampled" else self._exact_program(basis)
        guarantee: Guarantee
        with single_threaded_blas():
            if program is not None:
                (weights, residuals), n_samples = self._solve_exact(basis, program), None
            else:
                n = self.n_samples or max(_LEAST_SAMPLES, _SAMPLES_PER_FEATURE * len(basis))
                states = constraint_states(model, n, np.random.default_rng(self.seed))
                (weights, residuals), n_samples = self._solve_sampled(basis, states), states.shape[1]
        if program is not None or n_samples == model.n_states:
            method, guarantee, explanation = (
                "exact",
                "upper_bound",
                "The values are at least V* in every state.",
            )
        else:
            method, guarantee = "sampled", "none"
            explanation = (
                f"The constraints hold on {n_samples:,} sampled states only, so the values are no upper bound."
            )
        value, seconds = LinearValue(basis, weights), time.perf_counter() - started
        return Plan(value, "ALP", method, "converged", guarantee, explanation, np.array(residuals), seconds, n_samples)

    def _exact_program(self, basis: Basis) -> CompactProgram | None:
        try:
            program = CompactProgram(basis, self.max_constraints)
        except TooWideError as error:
            if self.constraints == "auto":
                return None
            raise InputError(
                f"the model is too wide for exact constraints with this basis: {error}. Use smaller scopes "
                "(basis='singles'), raise max_constraints, or use constraints='sampled', which gives no bound"
            ) from None
        require_memory(_BYTES_PER_ROW * program.n_rows, f"a linear program of {program.n_rows:,} constraints")
        return program

    def _costs(self, basis: Basis) -> Floats:
        start = list(basis.model.start.values())
        return basis.means(start if self.objective == "start" else [np.full(len(row), 1 / len(row)) for row in start])

    def _solve_exact(self, basis: Basis, program: CompactProgram) -> tuple[Floats, list[float]]:
        matrix, limits = program.inequalities()
        if basis.functions is not None:
            n = len(basis.conjunctions)
            matrix = sparse.hstack([matrix[:, :n] @ basis.mixing.T, matrix[:, n:]], format="csr")
        costs = np.concatenate([self._costs(basis), np.zeros(matrix.shape[1] - len(basis))])
        weights = _minimise(basis.model, costs, matrix, limits, None)[: len(basis)]
        violation = program.violation(basis.coefficients(weights))
        return _lifted(basis, weights, violation), [violation]

    def _solve_sampled(self, basis: Basis, states: Ints) -> tuple[Floats, list[float]]:
        """Constraint generation: only the few constraints that bind ever reach the solver."""
        program, costs = SampledProgram(basis, states), self._costs(basis)
        scale = basis.model.network.reward_scale
        # Far outside any sensible weight. It keeps the first, thin programs bounded.
        box: Floats | None = (
            1e4
            * max(scale, *np.abs(basis.model.network.reward_range))
            / (1 - basis.model.discount)
            / program.feature_scales
        )
        weights, residuals = np.zeros(len(basis)), list[float]()
        while True:
            violation, added = program.add_violated(weights, -np.inf if not residuals else 1e-6 * scale)
            residuals.append(violation)
            if not added:
                if box is None or np.all(np.abs(weights) < 0.999 * box):
                    break
                box = None  # either the program is unbounded, or some direction is free and costs nothing
            weights = _minimise(basis.model, costs, *program.inequalities(), box)
        is_complete = states.shape[1] == basis.model.n_states
        return (_lifted(basis, weights, violation) if is_complete else weights), residuals[1:]


def _minimise(
    model: FactoredMDP, costs: Floats, matrix: sparse.csr_array, limits: Floats, box: Floats | None
) -> Floats:
    from scipy.optimize import linprog  # slow to import

    # The solver's tolerances are absolute, so rewards and columns are brought to the order of 1.
    unit = max(model.network.reward_scale, 1e-7 * float(np.abs(limits).max(initial=0)))
    columns = abs(matrix).max(axis=0).toarray().ravel() if matrix.shape[0] else np.ones(len(costs))
    columns = np.where(columns > 1e-300, columns, 1.0)
    bounds = (None, None) if box is None else np.outer(box * columns / unit, [-1, 1])
    problem = {
        "c": costs / columns,
        "A_ub": matrix @ sparse.diags_array(1 / columns),
        "b_ub": limits / unit,
        "bounds": bounds,
    }
    result = linprog(**problem, method="highs-ipm")
    if result.status != 0:  # the simplex method tells infeasible from unbounded
        result = linprog(**problem, method="highs-ds", options={"presolve": False})
    if result.status == 2:
        raise PlanningError(
            "the linear program is infeasible: no combination of these features is at least its own backup "
            "in every state. Add a constant feature, BasisFunction([], 1), which always mends that"
        )
    if result.status == 3:
        raise PlanningError(
            "the linear program is unbounded: the constraints leave some feature free to fall for ever, because "
            "too few states were sampled or some states allow no action. Raise n_samples, use fewer features, "
            "or try constraints='exact' and objective='start'"
        )
    if result.status != 0:
        raise PlanningError(f"the linear program for {model} could not be solved: {result.message}")
    return result.x * unit / columns


def _lifted(basis: Basis, weights: Floats, violation: float) -> Floats:
    """The solver meets constraints only to its tolerance. Adding δ/(1 - γ) makes up for a violation of δ."""
    if basis.constant is None:
        return weights
    return weights + basis.constant * max(violation, 0) / (1 - basis.model.discount)

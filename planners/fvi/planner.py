"""Factored Value Iteration (Szita and Lőrincz)."""

import time
import warnings
from contextlib import nullcontext, suppress
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import ClassVar

import numpy as np

from factored_gym.model import FactoredMDP, ModelSource, Observations, model_of
from factored_gym.planners import projections
from factored_gym.planners.caveats import warn_unless_trusted
from factored_gym.planners.diagnosis import Claims, diagnose
from factored_gym.planners.exact import Exact, solve_within
from factored_gym.planners.fvi.auto import Settings, plan_in_rounds
from factored_gym.planners.fvi.auto.long_run import is_end_in_sight
from factored_gym.planners.fvi.auto.sharing import outgrows_separate_weights, shared_basis
from factored_gym.planners.fvi.backup import SampledBackup
from factored_gym.planners.fvi.iteration import backward_pass, iterate
from factored_gym.planners.fvi.report import report, report_rounds
from factored_gym.planners.fvi.table import (
    SECOND_CHANCE_SECONDS,
    as_plan_of_fvi,
    fitting_seconds,
    is_too_faint,
    is_total_reward,
    needs_a_search,
    needs_a_table,
    refuse_if_endless,
)
from factored_gym.planners.linear import Basis, BasisLike, LinearValue, make_basis
from factored_gym.planners.linear.basis_choice import NAMED_BASES
from factored_gym.planners.penalties import plan_around_penalties
from factored_gym.planners.plan import Plan
from factored_gym.planners.roles import starting_values
from factored_gym.planners.states.uniform import uniform_states
from factored_gym.planners.tabular_value import TabularValue
from factored_gym.simulation import effective_horizon
from factored_gym.support.arrays import Floats, Ints
from factored_gym.support.checks import check_choice, check_integer, check_number, check_seed
from factored_gym.support.deadline import OutOfTimeError, time_limit
from factored_gym.support.errors import ConvergenceWarning, InputError, MemoryLimitError
from factored_gym.support.memory import require_memory
from factored_gym.support.progress import progress_bar
from factored_gym.support.threads import single_threaded_blas

# For the paper's algorithm: a dense pseudoinverse of this size takes about a second.
_LEAST_SAMPLES, _SAMPLES_PER_FEATURE = 4096, 5
_DEFAULT_FEATURES = 1500  # a round with so many takes about ten seconds
_TABLE_SHARE = 0.4  # of a time limit, for a table. Its price is known only within a factor of two
_WEIGHT_TOLERANCE = 1e-7  # of one step's reward: the paper's fixed point to as many digits as anyone compares
_LEAST_STEPS = 100  # with a small discount, a projection that is no contraction still needs about so many
_UNDISCOUNTED_STEPS = 2000  # in place of what a contraction needs, where there is no discount to tell
_SPARE_ITERATIONS = 10  # times what a contraction needs: enough for every rung of the default's ladder


@dataclass(frozen=True)
class FVI:
    """Fits V(x) = Σ_k w_k h_k(x) by iterating  w <- G max_a (rᵃ + γ Bᵃ w)  on a sample of states.

    With the default `projection="auto"`, G is least squares for as long as that converges and moves
    towards the paper's normalised projection if it does not. Planning runs in rounds, which sample where
    the policy goes and grow the basis; the round with the best simulated return is kept. Many variables that play the
    same role share their weights. It takes every criterion. Where that is cheaper than a fit, or a fit cannot hold the
    values, it keeps a table of them as `Exact` does: `plan.method` is "table", and the basis has one feature for each
    state.

    With any other projection this is the paper's Algorithm 1: one uniform sample, one-hot features, w = 0
    at the start, and no corrections. The paper's own choice is `"normalized"`. It needs a discount or a horizon.

    Args:
        basis: A name or a list of scopes and `BasisFunction`s; see `make_basis`.
        projection: "auto", a name or object from `projections`, or a function `(H, v) -> w`.
        n_samples: States in each sample. By default it follows the number of features.
        tol: Stop when the change is smaller: in the values for "auto", else in the weights. By default a
            small share of the range of the reward.
        max_iterations: Give up after so many (in each round), with a warning. By default it follows the discount.
        seed: The same seed gives the same plan. None draws a fresh one.
        rounds: For "auto": exactly so many rounds. By default, until the return stops improving.
        grow: For "auto": add features between rounds. By default only if `basis` is left to the planner.
        max_features: The budget of automatic features.
        samples: Observations to use as the one sample.
        progress: Show a bar, if stderr is a terminal.
        exact: Whether a table may take the place of the fit. It never does if `basis`, `projection`, `n_samples`,
            `samples` or `rounds` is given.
        time_limit: For "auto": stop after so many seconds, with the best plan so far. It takes the place of the default
            budget, so a long one buys more rounds, larger samples and more than the default `max_features`.
            The plan then depends on the machine's speed.
        diagnose: Check the plan in simulation, and warn if it should not be trusted. Otherwise that waits until
            `plan.diagnosis` is read, and the planner tries no remedy.
        warm_start: For "auto": a plan to refine, for a model with the same variables or one that `Plan.transfer`
            accepts. Its policy competes with the rounds, which start from its values and sample where it goes.

    Raises:
        InputError: If an argument is out of range, or two do not go together.

    Example:
        >>> env = gym.make("factored_gym/SysAdminRing-v0", n_machines=8)
        >>> plan = FVI(seed=0).plan(env)
        >>> plan.policy([1, 1, 1, 0, 1, 1, 1, 1])  # reboots machine 3
        4
    """

    basis: BasisLike = None
    projection: projections.ProjectionLike = "auto"
    n_samples: int | None = None
    tol: float | None = None
    max_iterations: int | None = None
    seed: int | None = 0
    _: KW_ONLY
    rounds: int | None = None
    grow: bool | None = None
    max_features: int = _DEFAULT_FEATURES
    samples: Observations | None = field(default=None, repr=False)
    progress: bool = True
    exact: bool = True
    time_limit: float | None = None
    diagnose: bool = True
    warm_start: Plan | None = field(default=None, repr=False)
    by_policies: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for name in ("n_samples", "max_iterations", "rounds"):
            if getattr(self, name) is not None:
                check_integer(name, getattr(self, name))
        if self.tol is not None:
            check_number("tol", self.tol, 0, exclusive=True)
        if isinstance(self.basis, str):
            check_choice("basis", self.basis, NAMED_BASES)
        check_integer("max_features", self.max_features)
        check_choice("grow", self.grow, [None, True, False])
        check_choice("exact", self.exact, [True, False])
        check_choice("diagnose", self.diagnose, [True, False])
        if self.time_limit is not None:
            check_number("time_limit", self.time_limit, 0, exclusive=True)
            if not self._is_default:
                raise InputError("time_limit needs projection='auto'; the paper's algorithm has no plan until it ends")
        if self.warm_start is not None and not (isinstance(self.warm_start, Plan) and self._is_default):
            raise InputError(f"warm_start needs a Plan and projection='auto', got {self.warm_start!r}")
        check_seed(self.seed)
        if not self._is_default:
            projections.resolve(self.projection)
        if (self.grow or (self.rounds or 1) > 1) and (not self._is_default or self.samples is not None):
            raise InputError("rounds and grow need projection='auto', and no fixed samples")
        if self.samples is not None and self.n_samples is not None:
            raise InputError("give either samples or n_samples, not both")

    def plan(self, env: ModelSource) -> Plan:
        """Fit the weights.

        Args:
            env: A model, or an env that has one. Wrappers and the env's time limit play no part.

        Returns:
            The plan. If `plan.diagnosis` does not trust it, `PlanQualityWarning` is issued; if it did not converge,
            that warning is a `ConvergenceWarning`.

        Raises:
            InputError: If there is no model, or the basis, the samples or the warm start do not suit it.
            ModelError: At discount 1, if it finds that no policy is sure to end, or that one earns without limit.
            MemoryLimitError: If the basis and the sample would exceed the memory limit.
        """
        model, started = model_of(env), time.perf_counter()
        if model.discount == 1 and model.horizon is None and not self._is_default:
            raise InputError(
                "the paper's algorithm needs a discount below 1, or a horizon: its convergence rests on the discount. "
                "Use projection='auto', or plan for model.replace(discount=0.99)"
            )
        with single_threaded_blas(), time_limit(self.time_limit) if self._is_default else nullcontext():
            plan = FVI._plan(self._with_start_for(model), model)
        warn_unless_trusted(plan)
        return replace(plan, seconds=time.perf_counter() - started)

    @property
    def _is_default(self) -> bool:
        return isinstance(self.projection, str) and self.projection == "auto"

    @property
    def _chooses_basis(self) -> bool:
        return self.basis is None or (isinstance(self.basis, str) and self.basis == "auto")

    @property
    def _may_keep_a_table(self) -> bool:
        """Whether the user has asked for nothing that only a fit can give."""
        asked = (self.samples, self.n_samples, self.rounds)
        return self.exact and self._is_default and self._chooses_basis and all(argument is None for argument in asked)

    def _with_start_for(self, model: FactoredMDP) -> "FVI":
        """The warm start is carried over at once, so that one that does not fit is refused before any work."""
        if self.warm_start is None:
            return self
        return replace(self, warm_start=replace(self.warm_start, value_function=self._warm_values(model)))

    def _warm_values(self, model: FactoredMDP) -> LinearValue:
        function = self.warm_start and self.warm_start.value_function
        assert isinstance(function, LinearValue | TabularValue)
        return starting_values(function, model)

    def _plan(self, model: FactoredMDP) -> Plan:
        if not self._may_keep_a_table:
            return plan_around_penalties(model, self._plan_with_weights)
        if needs_a_table(model, self.max_features) and (table := self._plan_as_table(model)):
            return table
        basis = self._first_basis(model)
        seconds = fitting_seconds(basis, self._settings(model, None).sample_size(basis))
        if table := self._plan_as_table(model, seconds=_TABLE_SHARE * self.time_limit if self.time_limit else seconds):
            return table
        plan = plan_around_penalties(
            model, lambda each: self._plan_with_weights(each, basis if each is model else None)
        )
        if is_too_faint(plan):
            return self._plan_as_table(model) or plan
        if needs_a_search(plan):
            return self._plan_as_table(model, reachable=True) or plan
        if self.time_limit is None and plan.verdict is not None and not plan.verdict.trusted:
            return self._plan_as_table(model, reachable=True, seconds=SECOND_CHANCE_SECONDS) or plan
        return plan

    def _first_basis(self, model: FactoredMDP) -> Basis:
        settings = self._settings(model, None)
        shared = shared_basis(model, settings) if outgrows_separate_weights(model, settings) else None
        return shared or make_basis(model, self.basis, budget=self.max_features)

    def _plan_as_table(self, model: FactoredMDP, reachable: bool | None = None, seconds: float = 0) -> Plan | None:
        """None if the states do not fit in memory or in the time limit, or would take more than about `seconds`."""
        exact = Exact(reachable=reachable, tol=self.tol, max_iterations=self.max_iterations, progress=self.progress)
        with suppress(MemoryLimitError, OutOfTimeError), warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # `plan` issues it
            if not seconds:
                return as_plan_of_fvi(exact.plan(model))
            table = solve_within(model, seconds, exact=exact, may_restrict=bool(reachable))
            return table and as_plan_of_fvi(table)
        return None

    def _plan_with_weights(self, model: FactoredMDP, basis: Basis | None = None) -> Plan:
        random = np.random.default_rng(self.seed)
        if not self._is_default:
            return self._plan_as_published(model, random)
        basis = basis or self._first_basis(model)
        if self.grow and basis.functions is not None:
            raise InputError("grow needs a basis of scopes; it cannot extend BasisFunctions")
        with suppress(OutOfTimeError):
            if is_total_reward(model) and not is_end_in_sight(model, random):
                # Rounds that cannot end are slow to give up, so the matter is settled first.
                refuse_if_endless(model)
                if self.rounds is None and not (first := self._plan_in_rounds(basis, 1, random)).converged:
                    return first
        return self._plan_in_rounds(basis, self.rounds, random)

    def _plan_in_rounds(self, basis: Basis, rounds: int | None, random: np.random.Generator) -> Plan:
        with progress_bar("planning", rounds, "round", self.progress) as bar:
            outcome = plan_in_rounds(basis, self._settings(basis.model, rounds), random, bar)
        return report_rounds(outcome, "PolicyIteration" if self.by_policies else "FVI", random)

    def _settings(self, model: FactoredMDP, rounds: int | None) -> Settings:
        return Settings(
            n_samples=self.n_samples,
            samples=self._given_states(model),
            rounds=rounds,
            feature_budget=self.max_features,
            grows=self._chooses_basis if self.grow is None else self.grow,
            chooses_basis=self._chooses_basis,
            tol=self.tol,
            max_iterations=self.max_iterations or _SPARE_ITERATIONS * self._contraction_steps(model),
            by_policies=self.by_policies,
            diagnoses=self.diagnose,
            time_limit=self.time_limit,
            may_exceed_budget=self.max_features == _DEFAULT_FEATURES,
            warm_start=None if self.warm_start is None else self._warm_values(model),
        )

    def _plan_as_published(self, model: FactoredMDP, random: np.random.Generator) -> Plan:
        projection = projections.resolve(self.projection)
        basis = make_basis(model, self.basis, one_hot=True, budget=self.max_features)
        states = self._given_states(model)
        if states is None:
            n = min(self.n_samples or max(_LEAST_SAMPLES, _SAMPLES_PER_FEATURE * len(basis)), model.n_states)
            require_memory(
                40 * n * len(basis), f"projecting {n:,} states on {len(basis):,} features", "Lower n_samples."
            )
            states = uniform_states(model, n, random)
        projector = projection.prepare(basis.features(states.T), basis.norm_bound)
        backup = SampledBackup(basis, states)
        with progress_bar("planning", model.horizon, "iteration", self.progress) as bar:

            def project(values: Floats) -> Floats:
                bar.update()
                weights = np.array(projector(values), dtype=float)
                if weights.shape != (len(basis),):
                    raise InputError(f"the projection must return {len(basis)} weights, got shape {weights.shape}")
                return weights

            if model.horizon is not None:
                run = backward_pass(backup, project, model, len(basis), clip=False)
            else:
                tol = self.tol or _WEIGHT_TOLERANCE * model.network.reward_scale / basis.norm_bound
                steps = self._contraction_steps(model)
                patience = np.inf if projection.guarantees_convergence else max(_LEAST_STEPS, steps / 4)
                run = iterate(
                    backup, project, len(basis), tol, self.max_iterations or _SPARE_ITERATIONS * steps, patience
                )
        value = LinearValue(basis, run.weights)
        plan = report(value, run, projection.name, projection.guarantees_convergence, states.shape[1])
        return replace(plan, verdict=diagnose(value, Claims(model.discount), random)) if self.diagnose else plan

    def _given_states(self, model: FactoredMDP) -> Ints | None:
        if self.samples is None:
            return None
        states = model.spaces.as_states(self.samples)
        if not states.shape[1]:
            raise InputError("samples is empty")
        return states

    @staticmethod
    def _contraction_steps(model: FactoredMDP) -> int:
        """Enough for a contraction to reach rounding error."""
        if model.discount == 1:
            return _UNDISCOUNTED_STEPS
        return max(_LEAST_STEPS, effective_horizon(model.discount, 1e-14))

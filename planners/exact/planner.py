"""Dynamic programming over every state: the yardstick for models small enough to list."""

import time
import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, Protocol

import numpy as np

from factored_gym.model import FactoredMDP, ModelSource, Observations, model_of
from factored_gym.planners.exact import average, discounted, total
from factored_gym.planners.exact.backups import Chances, Effort, Solution, greedy_choices, policy_backup
from factored_gym.planners.exact.equations import MOST_FACTORED_STATES
from factored_gym.planners.exact.policy_table import tabulate
from factored_gym.planners.exact.state_spaces import StateSpace, WholeSpace, state_space
from factored_gym.planners.exact.work import Ledger
from factored_gym.planners.plan import Plan
from factored_gym.planners.plan.records import Guarantee, Run
from factored_gym.planners.values.table import TabularValue
from factored_gym.policies import PolicyLike, actors
from factored_gym.support.arrays import Floats
from factored_gym.support.checks import check_choice, check_integer, check_number
from factored_gym.support.errors import ConvergenceWarning, InputError, PlanningError
from factored_gym.support.progress import ProgressBar, progress_bar
from factored_gym.support.threads import single_threaded_blas

_TOLERANCE = 1e-9  # of the reward's scale: more digits than anyone compares, and well above rounding
_PATIENCE = 150  # backups. A horizon that needs more is long, and solving policies' equations is then quicker


@dataclass(frozen=True)
class PolicyValue:
    """A policy's exact expected return, from `Exact.evaluate`."""

    _plan: Plan

    @property
    def start_value(self) -> float:
        """From the start distribution."""
        return self._plan.start_value

    @property
    def gain(self) -> float | None:
        """With `criterion="average"`, the reward per step from the start; values are then relative. Otherwise None."""
        return self._plan.gain

    def value(self, observations: Observations, t: int = 0) -> Any:
        """The return from some states on.

        Args:
            observations: One, or a batch of shape (n, variables).
            t: The step, from 0. It matters only with a horizon.

        Returns:
            A float for one observation, and n values for a batch.

        Raises:
            InputError: If an observation or `t` is out of range.
        """
        return self._plan.value(observations, t)

    def __repr__(self) -> str:
        if self.gain is not None:
            return f"PolicyValue(gain={self.gain:.8g})"
        return f"PolicyValue(start_value={self.start_value:.8g})"


@dataclass(frozen=True)
class Exact:
    """Solves  V(x) = max_a R(x, a) + γ Σ_x' P(x' | x, a) V(x')  in every state.

    At discount 1 it finds the best of the policies that are sure to end. With `criterion="average"` it finds the
    best reward per step, `plan.gain`, also where chains are periodic or the gain depends on the start.

    Args:
        method: "value_iteration", "policy_iteration" or, with a horizon, "backward_induction".
            "auto" begins with the first, and goes on with the second if after 150 backups the end is far off,
            unless `max_iterations` is given. Without a discount it takes the second at once, up to 4,096 states.
        reachable: True keeps to the states that can be reached from the start; False takes all. By
            default all, or the reachable ones if only those fit in memory.
        tol: The largest error in any value, or in the gain. By default a billionth of the range of the reward,
            huge penalties aside, and finer if the start is worth far less than a reward. The total reward at
            discount 1 is always iterated until rounding.
        max_iterations: Give up after so many, with a warning. By default it follows the discount.
        progress: Show a bar, if stderr is a terminal.

    Raises:
        InputError: If an argument is out of range.

    Example:
        >>> round(Exact().plan(fg.envs.sysadmin_model(8)).start_value, 3)
        131.416
    """

    method: str = "auto"
    _: KW_ONLY
    reachable: bool | None = None
    tol: float | None = None
    max_iterations: int | None = None
    progress: bool = True

    def __post_init__(self) -> None:
        check_choice("method", self.method, ["auto", "value_iteration", "policy_iteration", "backward_induction"])
        check_choice("reachable", self.reachable, [None, True, False])
        if self.tol is not None:
            check_number("tol", self.tol, 0, exclusive=True)
        if self.max_iterations is not None:
            check_integer("max_iterations", self.max_iterations)

    def plan(self, env: ModelSource) -> Plan:
        """Find the optimal values and actions.

        Args:
            env: A model, or an env that has one. Wrappers and the env's time limit play no part.

        Returns:
            The plan. If it did not converge it says so, and `ConvergenceWarning` is issued.

        Raises:
            InputError: If the method does not suit the model.
            ModelError: If a state that allows no action can be reached. At discount 1, if no policy is sure to end,
                or one can earn without limit.
            MemoryLimitError: If there are too many states.
        """
        model, started, ledger = model_of(env), time.perf_counter(), Ledger()
        if self.method != "auto" and (self.method == "backward_induction") != (model.horizon is not None):
            raise InputError(f"{self.method} does not suit a model {'with' if model.horizon else 'without'} a horizon")
        space = state_space(model, self.reachable)
        space.refuse_dead_ends()
        try:
            solution = self.solve(space, ledger)
        except total.EndlessRewardError:
            if space.listed is not None or self.reachable is False:
                raise
            space = state_space(model, reachable=True)  # the cycle may lie where no episode goes
            solution = self.solve(space, ledger)
        return self.as_plan(space, solution, ledger, started)

    def as_plan(self, space: StateSpace, solution: Solution, ledger: Ledger, started: float) -> Plan:
        """Internal: the plan of a solution, after any warnings about it."""
        model, run = space.model, solution.run
        guarantee: Guarantee = "optimal"
        explanation = f"Optimal in all {space.n:,} {'states' if space.listed is None else 'reachable states'}"
        explanation += ", among the policies that are sure to end." if _criterion(model) is total else "."
        explanation = f"{explanation}{solution.remark} {solution.warning}".strip()
        if solution.warning:
            warnings.warn(solution.warning, stacklevel=3)
        if run.status != "converged":
            guarantee = "none"
            explanation = f"Exact did not converge: it stopped at max_iterations={len(run.residuals):,}. "
            explanation += "Raise that or tol." if model.discount < 1 else "Raise that, or try the other method."
            warnings.warn(explanation, ConvergenceWarning, stacklevel=3)
        actions: Any = model.network.choices.astype(np.int32)[solution.choices]
        return Plan(
            TabularValue(model, space.listed, run.weights, actions),
            "Exact",
            self._method_used(space, ledger),
            run.status,
            guarantee,
            explanation,
            np.array(run.residuals),
            seconds=time.perf_counter() - started,
            n_samples=space.n,
            gain=run.gain,
        )

    def evaluate(self, policy: PolicyLike, env: ModelSource, *, check_model: bool = True) -> PolicyValue:
        """Find a policy's exact value.

        Args:
            policy: A deterministic one, in any form that `fg.evaluate` takes; or a `RandomPolicy`.
            env: A model, or an env that has one. Wrappers and the env's time limit play no part.
            check_model: Refuse a plan that was made for a model with other tables.

        Returns:
            Its value in every state.

        Raises:
            InputError: If the policy was made for another model.
            MemoryLimitError: If there are too many states.
            PlanningError: If the values did not converge within `max_iterations`. At discount 1, if the policy may
                go on earning or paying for ever; where only other states than the start's lead to that, they get NaN.
        """
        model, policy = model_of(env), actors.policy_of(policy)
        actors.check_same_model(policy, model, tables=check_model)
        covers_only_reachable = getattr(getattr(policy, "value_function", None), "listed", None) is not None
        space = state_space(model, True if covers_only_reachable else self.reachable)
        with single_threaded_blas(), progress_bar("evaluating", model.horizon, "backup", self.progress) as bar:
            if model.horizon is not None:
                run, _ = _backward_induction(
                    space, lambda values, t: (policy_backup(space.at(t), values, tabulate(policy, space, t)), 0), bar
                )
            else:
                run = _criterion(model).evaluate(space, tabulate(policy, space, 0), self._effort(space, bar, Ledger()))
        if run.status != "converged":
            raise PlanningError(f"the evaluation did not converge within max_iterations={len(run.residuals):,}")
        function = TabularValue(model, space.listed, run.weights, np.zeros(0, dtype=np.int64))
        return PolicyValue(Plan(function, "Exact", "evaluation", run.status, "none", "", gain=run.gain))

    def solve(self, space: WholeSpace, ledger: Ledger) -> Solution:
        """Internal: the optimal values and choices in these states."""
        model = space.model
        with single_threaded_blas(), progress_bar("planning", model.horizon, "backup", self.progress) as bar:
            if model.horizon is not None:
                return Solution(*_backward_induction(space, lambda values, t: greedy_choices(space.at(t), values), bar))
            return _criterion(model).solve(space, self._effort(space, bar, ledger))

    def _method_used(self, space: StateSpace, ledger: Ledger) -> str:
        if space.model.horizon is not None:
            return "backward_induction"
        patience = self._patience(space)
        return "policy_iteration" if patience == 0 or (patience < np.inf and ledger.n_policies) else "value_iteration"

    def _patience(self, space: StateSpace) -> float:
        if self.method != "auto":
            return 0 if self.method == "policy_iteration" else np.inf
        # Without a discount, nothing bounds the number of backups that value iteration needs.
        if space.model.discount == 1 and space.n <= MOST_FACTORED_STATES:
            return 0
        return _PATIENCE if self.max_iterations is None else np.inf

    def _effort(self, space: StateSpace, bar: ProgressBar, ledger: Ledger) -> Effort:
        tol = self.tol or _TOLERANCE * space.model.network.reward_scale
        is_default = self.tol is None and self.max_iterations is None
        return Effort(self._patience(space), tol, self.max_iterations, bar, ledger, is_default)


class _Criterion(Protocol):
    """What the modules `discounted`, `total` and `average` each offer."""

    def solve(self, space: StateSpace, effort: Effort) -> Solution: ...
    def evaluate(self, space: StateSpace, chances: Chances, effort: Effort) -> Run: ...


def _criterion(model: FactoredMDP) -> _Criterion:
    if model.criterion == "average":
        return average
    return total if model.is_unbounded else discounted


def _backward_induction(
    space: StateSpace, backup: Callable[[Floats, int], tuple[Floats, Any]], bar: ProgressBar
) -> tuple[Run, Any]:
    horizon, residuals = space.model.horizon or 0, []
    values, choices = np.zeros((horizon + 1, space.n)), np.zeros((horizon, space.n), dtype=np.int32)
    for t in reversed(range(horizon)):
        values[t], choices[t] = backup(values[t + 1], t)
        residuals.append(float(np.abs(values[t] - values[t + 1]).max()))
        bar.update()
    return Run(values[:-1], residuals, "converged"), choices

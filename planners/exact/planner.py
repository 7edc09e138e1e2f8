"""Dynamic programming over every state: the yardstick for models small enough to list."""

import time
import warnings
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Any

import numpy as np

from factored_gym.model import FactoredMDP, ModelSource, Observations, model_of
from factored_gym.planners.exact.state_spaces import (
    StateSpace,
    greedy_backup,
    greedy_choices,
    policy_backup,
    state_space,
)
from factored_gym.planners.plan import Guarantee, Plan, Run
from factored_gym.planners.tabular_value import TabularValue
from factored_gym.policies import PolicyLike, RandomPolicy, actors
from factored_gym.simulation import effective_horizon
from factored_gym.support.arrays import Floats, column_blocks
from factored_gym.support.checks import check_choice, check_integer, check_number
from factored_gym.support.errors import ConvergenceWarning, InputError, PlanningError
from factored_gym.support.memory import require_memory
from factored_gym.support.progress import ProgressBar, progress_bar
from factored_gym.support.threads import single_threaded_blas


@dataclass(frozen=True)
class PolicyValue:
    """A policy's exact expected return, from `Exact.evaluate`."""

    _plan: Plan

    @property
    def start_value(self) -> float:
        """From the start distribution."""
        return self._plan.start_value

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
        return f"PolicyValue(start_value={self.start_value:.8g})"


@dataclass(frozen=True)
class Exact:
    """Solves  V(x) = max_a R(x, a) + γ Σ_x' P(x' | x, a) V(x')  in every state.

    Args:
        method: "value_iteration", "policy_iteration" or, with a horizon, "backward_induction".
            "auto" takes the first or the last.
        reachable: True keeps to the states that can be reached from the start; False takes all. By
            default all, or the reachable ones if only those fit in memory.
        tol: The largest error in any value. By default a billionth of the range of the reward.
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
            ModelError: If a state that allows no action can be reached.
            MemoryLimitError: If there are too many states.
        """
        model, started = model_of(env), time.perf_counter()
        natural = "value_iteration" if model.horizon is None else "backward_induction"
        method = natural if self.method == "auto" else self.method
        if (method == "backward_induction") != (model.horizon is not None):
            raise InputError(f"{method} does not suit a model {'with' if model.horizon else 'without'} a horizon")
        space = state_space(model, self.reachable)
        with single_threaded_blas(), progress_bar("planning", model.horizon, "backup", self.progress) as bar:
            if model.horizon is not None:
                run, choices = _backward_induction(space, lambda values, t: greedy_choices(space, values), bar)
            else:
                if method == "value_iteration":
                    run = self._fixed_point(
                        model, partial(greedy_backup, space), np.zeros(space.n), self.max_iterations, bar
                    )
                else:
                    run = self._policy_iteration(space, bar)
                run, choices = (
                    Run(_settled(space, run.weights), run.residuals, run.status),
                    greedy_choices(space, run.weights)[1],
                )
        _refuse_reachable_dead_ends(space)
        guarantee: Guarantee = "optimal"
        explanation = f"Optimal in all {space.n:,} {'states' if space.listed is None else 'reachable states'}."
        if run.status != "converged":
            guarantee = "none"
            explanation = (
                f"Exact did not converge: it stopped at max_iterations={len(run.residuals):,}. Raise that or tol."
            )
            warnings.warn(explanation, ConvergenceWarning, stacklevel=2)
        table = model.network.choices.astype(np.int32)[choices]
        function, seconds = (
            TabularValue(model, space.listed, run.weights, table),
            time.perf_counter() - started,
        )
        return Plan(
            function,
            "Exact",
            method,
            run.status,
            guarantee,
            explanation,
            np.array(run.residuals),
            seconds,
            space.n,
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
            PlanningError: If the values did not converge within `max_iterations`.
        """
        model, policy = model_of(env), actors.policy_of(policy)
        actors.check_same_model(policy, model, tables=check_model)
        covers_only_reachable = getattr(getattr(policy, "value_function", None), "listed", None) is not None
        space = state_space(model, True if covers_only_reachable else self.reachable)
        with (
            single_threaded_blas(),
            progress_bar("evaluating", model.horizon, "backup", self.progress) as bar,
        ):
            if model.horizon is not None:
                run, _ = _backward_induction(
                    space, lambda v, t: (policy_backup(space, v, _tabulate(policy, space, t)), 0), bar
                )
            else:
                backup = partial(policy_backup, space, chances=_tabulate(policy, space, 0))
                run = self._fixed_point(model, backup, np.zeros(space.n), self.max_iterations, bar)
        if run.status != "converged":
            raise PlanningError(f"the evaluation did not converge within max_iterations={len(run.residuals):,}")
        function = TabularValue(model, space.listed, run.weights, np.zeros(0, dtype=np.int64))
        return PolicyValue(Plan(function, "Exact", "evaluation", run.status, "none", ""))

    def _fixed_point(
        self,
        model: FactoredMDP,
        backup: Callable[[Floats], Floats],
        values: Floats,
        most: int | None,
        bar: ProgressBar,
    ) -> Run:
        """MacQueen's bounds: the limit lies within γ/(1 - γ) times the smallest and the largest change."""
        reach, residuals = model.discount / (1 - model.discount), []
        tol = self.tol or 1e-9 * model.network.reward_scale
        may_end = model.network.has_terminals or model.network.has_preconditions
        for _ in range(most or 100 + effective_horizon(model.discount, 1e-20)):
            values, previous = backup(values), values
            change = values - previous
            low, high = (min(change.min(), 0), max(change.max(), 0)) if may_end else (change.min(), change.max())
            residuals.append(float(high - low))
            bar.update()
            rounding = 16 * np.finfo(float).eps * np.abs(values).max()
            if reach * (high - low) / 2 < tol or high - low <= rounding:
                return Run(values + reach * (low + high) / 2, residuals, "converged")
        return Run(values, residuals, "max_iterations")

    def _policy_iteration(self, space: StateSpace, bar: ProgressBar) -> Run:
        values, residuals = np.zeros(space.n), list[float]()
        tol = self.tol or 1e-9 * space.model.network.reward_scale
        choices = greedy_choices(space, values)[1]
        for _ in range(self.max_iterations or 1000):
            values = self._fixed_point(
                space.model, partial(policy_backup, space, chances=choices), values, None, bar
            ).weights
            best, improved = greedy_choices(space, values)
            gains = best - policy_backup(space, values, choices)
            residuals.append(float(gains.max()))
            # Switching only for a real gain keeps ties from cycling.
            switching = gains > max(tol * (1 - space.model.discount), 1e-11 * np.abs(values).max())
            if not switching.any():
                return Run(values, residuals, "converged")
            choices = np.where(switching, improved, choices)
        return Run(values, residuals, "max_iterations")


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


def _settled(space: StateSpace, values: Floats) -> Floats:
    """One more backup puts terminal states back at exactly 0."""
    return greedy_backup(space, values) if space.model.terminals else values


def _refuse_reachable_dead_ends(space: StateSpace) -> None:
    """A state without a legal action is harmless only if it cannot be reached; the search refuses it otherwise."""
    network = space.model.network
    if space.listed is None and network.has_preconditions:
        blocks = column_blocks(space.n, space.model.n_actions + space.model.n_variables)
        if not all(network.legal(space.states(block), check=False).any(axis=0).all() for block in blocks):
            state_space(space.model, reachable=True)


def _tabulate(policy: PolicyLike, space: StateSpace, t: int) -> Any:
    """The choice that is carried out in each state; for the random policy, each choice's probability."""
    model, network = space.model, space.model.network
    actions, choice_of_action = network.choices, network.choice_of_action
    at_random, act, parts = isinstance(policy, RandomPolicy), actors.batch_actor(policy), []
    require_memory(8 * space.n * (len(actions) if at_random else 1), "the policy's table")
    for block in column_blocks(space.n, model.n_actions + model.n_variables):
        states = space.states(block)
        legal = network.legal(states, check=False)
        if at_random:
            parts.append(legal[actions] * np.bincount(choice_of_action)[:, None] / np.maximum(legal.sum(axis=0), 1))
            continue
        asked, parts = (
            legal.any(axis=0) & ~network.terminal(states),
            [*parts, np.zeros(states.shape[1], dtype=np.int64)],
        )
        if asked.any():
            chosen = model.spaces.check_actions(act(states[:, asked].T, t), int(asked.sum()))
            parts[-1][asked] = choice_of_action[network.replace_illegal(states[:, asked], chosen)]
    return np.hstack(parts)

"""What every planner returns."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, Protocol

import numpy as np

from factored_gym.arrays import Floats, Ints, frozen
from factored_gym.estimates import Estimate
from factored_gym.files import PathLike
from factored_gym.memory import require_memory
from factored_gym.model import FactoredMDP
from factored_gym.observations import check_observations
from factored_gym.planners.basis import Basis
from factored_gym.policies import Policy, check_step

Guarantee = Literal["optimal", "upper_bound", "contraction", "none"]


class ValueFunction(Protocol):
    """Batches of states have shape (variables, n), and are already checked."""

    model: FactoredMDP
    weights: Floats

    def values(self, states: Ints, t: int) -> Floats: ...
    def q_values(self, states: Ints, t: int) -> Floats: ...
    def actions(self, states: Ints, t: int) -> Ints: ...
    def action(self, state: Ints, t: int) -> int: ...


class GreedyPolicy(Policy):
    """Takes the legal action with the highest Q-value."""

    def __init__(self, function: ValueFunction) -> None:
        super().__init__(function.model)
        self._function = function

    def _act(self, states: Ints, t: int) -> Ints:
        return self._function.actions(states, t)

    def _act_one(self, state: Ints, t: int) -> int:
        return self._function.action(state, t)


@dataclass(frozen=True)
class Round:
    """One round of the default FVI: a sample, a fit, and the fitted policy's simulated return."""

    n_features: int
    n_samples: int
    iterations: int
    blend: float | None
    score: Estimate


@dataclass(frozen=True, eq=False)
class Plan:
    """A value function, its greedy policy, and an account of how it was found.

    Attributes:
        planner: "FVI", "ALP" or "Exact".
        method: The projection, the kind of constraints, or the exact method.
        status: "converged", "max_iterations", "diverged" or "oscillated".
        guarantee: What is proved. "optimal": the values are V*. "upper_bound": they are at least V* in
            every state. "contraction": the iteration had to converge, to its one fixed point. "none": nothing.
        explanation: The same as a sentence.
        residuals: The change in each iteration (of the round that was kept).
        seconds: The wall time of planning.
        n_samples: The number of distinct states that were backed up, where that applies.
        blend: The default FVI's λ: 1 is least squares, 0 the paper's normalised projection.
        rounds: The default FVI's rounds.
    """

    _function: ValueFunction
    planner: str
    method: str
    status: str
    guarantee: Guarantee
    explanation: str
    residuals: Floats = field(default_factory=lambda: np.zeros(0))
    seconds: float = 0.0
    n_samples: int | None = None
    blend: float | None = None
    rounds: tuple[Round, ...] = ()

    def __post_init__(self) -> None:
        frozen(self.weights)
        frozen(self.residuals)

    @property
    def model(self) -> FactoredMDP:
        return self._function.model

    @property
    def weights(self) -> Floats:
        """One for each feature (for `Exact`, each state); with a horizon, one row for each step."""
        return self._function.weights

    @property
    def basis(self) -> Basis | None:
        """The features; None for `Exact`."""
        return getattr(self._function, "basis", None)

    @property
    def converged(self) -> bool:
        return self.status == "converged"

    @property
    def iterations(self) -> int:
        return len(self.residuals)

    @cached_property
    def policy(self) -> Policy:
        return GreedyPolicy(self._function)

    @property
    def start_value(self) -> float:
        """The expectation of `value` under the start distribution."""
        from factored_gym.planners.start import start_value

        return start_value(self._function)

    def value(self, observations: Any, t: int = 0) -> Any:
        """One observation -> a float; an (n, variables) batch -> n values. Terminal states are worth 0."""
        states = check_observations(self.model, observations)
        batch = np.ascontiguousarray(np.atleast_2d(states).T)
        values = self._function.values(batch, check_step(self.model, t))
        values = np.where(self.model._simulator.terminal(batch), 0.0, values)
        return float(values[0]) if states.ndim == 1 else values

    def q_values(self, observations: Any, t: int = 0) -> Floats:
        """Shape (actions,) or (n, actions); -inf for an illegal action."""
        states = check_observations(self.model, observations)
        batch = np.ascontiguousarray(np.atleast_2d(states).T)
        require_memory(16 * self.model.n_actions * batch.shape[1], "these Q-values", "Ask for fewer at once.")
        q = self._function.q_values(batch, check_step(self.model, t)).T
        return q[0] if states.ndim == 1 else q

    def save(self, path: PathLike) -> None:
        """Write the plan, with its model, as an .npz archive for `load_plan`."""
        from factored_gym.planners.plan_file import save_plan

        save_plan(self, path)

    def __repr__(self) -> str:
        return (
            f"Plan({self.planner} {self.method}, {self.weights.shape[-1]:,} weights, status={self.status!r} after "
            f"{self.iterations:,} iterations, guarantee={self.guarantee!r}, {self.seconds:.2f} s)"
        )

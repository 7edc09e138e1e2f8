"""What `compare` asks of an agent, and the agents that need no training."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import gymnasium as gym

from factored_gym.policies.baselines import BASELINES
from factored_gym.support.errors import PlanningError

Report = Callable[[int, Any], None]


class Agent(Protocol):
    def fit(self, env: Any, steps: int, seed: int, report: Report) -> Any:
        """Use up to `steps` steps of `env`, and return a policy: anything that `evaluate` takes.

        For a learning curve, call `report(steps used so far, current policy)` as often as you like. It
        evaluates only at checkpoints, and that time is not counted. Neither is that of `warm_up()`, an
        optional method that is called first.
        """
        ...


class StepCounter(gym.Wrapper[Any, Any, Any, Any]):
    """Counts the steps that an agent takes."""

    steps = 0

    def step(self, action: Any) -> Any:
        self.steps += 1
        return self.env.step(action)


@dataclass(frozen=True)
class PlannerAgent:
    """Plans on the true model, and takes no steps. A planner with a `seed` gets the run's."""

    planner: Any

    def fit(self, env: Any, steps: int, seed: int, report: Report) -> Any:
        fields = getattr(self.planner, "__dataclass_fields__", {})
        changes = {name: value for name, value in {"seed": seed, "progress": False}.items() if name in fields}
        plan = (replace(self.planner, **changes) if changes else self.planner).plan(env)
        if not getattr(plan, "converged", True):
            raise PlanningError(plan.explanation)
        return plan.policy


@dataclass(frozen=True)
class FixedAgent:
    """A policy that is ready, such as a plan or a trained Stable-Baselines3 model."""

    policy: Any

    def fit(self, env: Any, steps: int, seed: int, report: Report) -> Any:
        return self.policy


@dataclass(frozen=True)
class BaselineAgent:
    """The "random", "myopic" or "heuristic" policy."""

    name: str

    def fit(self, env: Any, steps: int, seed: int, report: Report) -> Any:
        return BASELINES[self.name](env)

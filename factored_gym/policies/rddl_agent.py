"""Runs a plan in pyRDDLGym's own simulator."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from factored_gym.policies import actors
from factored_gym.policies.policy import Policy
from factored_gym.support.arrays import Ints
from factored_gym.support.checks import listing
from factored_gym.support.errors import InputError, MissingExtraError
from factored_gym.support.extras import import_extra

try:
    BaseAgent: Any = import_extra("pyRDDLGym.core.policy", "rddl").BaseAgent
except MissingExtraError:  # the class must still exist, for help() and `import *`; making one raises
    BaseAgent = object


class RDDLAgent(BaseAgent):
    """A pyRDDLGym agent that follows a plan (or any of our policies) for a model from `from_rddl`.

    It counts the steps of the episode, so call `reset()` before each one, as pyRDDLGym's `agent.evaluate` does.

    Args:
        plan: A plan, or an `fg.Policy`.

    Attributes:
        policy: The policy that it follows.

    Raises:
        InputError: If the plan's model did not come from `from_rddl`.
        MissingExtraError: Without the extra "rddl".
    """

    def __init__(self, plan: actors.PolicyLike) -> None:
        import_extra("pyRDDLGym", "rddl")
        self.policy = actors.policy_of(plan)
        notes = self.policy.model.metadata.get("rddl") if isinstance(self.policy, Policy) else None
        if notes is None:
            raise InputError(f"RDDLAgent needs a plan for a model from fg.from_rddl, got {plan!r}")
        self._fluents, self._actions = notes["state_fluents"], notes["action_fluents"]
        self._step = 0

    def reset(self) -> None:
        """Begin an episode: the next action is that of step 0."""
        self._step = 0

    def sample_action(self, state: Mapping[str, Any]) -> dict[str, Any]:
        """Choose the action of this step, and count the step.

        Args:
            state: pyRDDLGym's state dictionary.

        Returns:
            The action fluents that differ from their defaults.

        Raises:
            InputError: If the state is of another instance, or the horizon has passed without a `reset()`.
        """
        action = self.policy(self.observation(state), t=self._step)
        self._step += 1
        return self.action_fluents(action)

    def observation(self, state: Mapping[str, Any]) -> Ints:
        """Translate a state for the model.

        Args:
            state: pyRDDLGym's state dictionary.

        Returns:
            The model's observation, shape (variables,).

        Raises:
            InputError: If the state is of another instance.
        """
        if strangers := sorted(set(self._fluents) ^ set(state)):
            raise InputError(
                f"the plan was made for another RDDL instance (or the env is vectorized): "
                f"the two disagree on {listing(strangers, 3)}"
            )
        pairs = zip((state[fluent] for fluent in self._fluents), self.policy.model.variables.values(), strict=True)
        return np.array(
            [names.index(value.lstrip("@")) if isinstance(value, str) else int(value) for value, names in pairs]
        )

    def action_fluents(self, action: int) -> dict[str, Any]:
        """Translate an action for pyRDDLGym's `step`.

        Args:
            action: A position in the model's actions.

        Returns:
            The action fluents that differ from their defaults.
        """
        return dict(self._actions[action])

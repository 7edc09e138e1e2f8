"""The policy of a value function."""

from typing import Any, Protocol

import numpy as np

from factored_gym.model import FactoredMDP
from factored_gym.policies import Policy
from factored_gym.support.arrays import Floats, Ints


class ValueFunction(Protocol):
    """Batches of states have shape (variables, n), and are already checked."""

    model: FactoredMDP
    weights: Floats

    def start_value(self) -> float: ...
    def values(self, states: Ints, t: int) -> Floats: ...
    def q_values(self, states: Ints, t: int) -> Floats: ...
    def actions(self, states: Ints, t: int) -> Ints: ...
    def action(self, state: Ints, t: int) -> int: ...


class GreedyPolicy(Policy):
    """Takes the legal action with the highest Q-value."""

    def __init__(self, function: ValueFunction) -> None:
        super().__init__(function.model)
        self.value_function = function

    def act(self, observations: Ints, t: int) -> Ints:
        """The greedy actions."""
        return self.model.network.as_played(self.value_function.actions(np.ascontiguousarray(observations.T), t))

    def act_on_one(self, observation: Ints, t: int) -> Any:
        """The greedy action."""
        if self.model.spaces.is_joint:
            return self.act(observation[None], t)[0]
        return self.value_function.action(observation, t)

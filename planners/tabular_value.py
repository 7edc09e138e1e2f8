"""A value and an action for each state."""

from functools import cached_property
from typing import Any

import numpy as np

from factored_gym.model import FactoredMDP
from factored_gym.model.enumeration import Keys, keys_of, numbers_of
from factored_gym.model.expectation import Outcomes
from factored_gym.support.arrays import Floats, Ints, column_blocks
from factored_gym.support.errors import InputError


class TabularValue:
    """`weights` and `table` (the actions) have shape (n,), or (horizon, n).

    `listed` (variables, n) names the states; None means all of them, in their natural order.
    """

    def __init__(self, model: FactoredMDP, listed: Ints | None, weights: Floats, table: Ints) -> None:
        self.model, self.listed, self.weights, self.table = model, listed, weights, table

    def values(self, states: Ints, t: int) -> Floats:
        """Each state's value."""
        return np.atleast_2d(self.weights)[t, self._places(states)]

    def actions(self, states: Ints, t: int) -> Ints:
        """Each state's action."""
        if self.model.network.has_preconditions:
            self.model.network.legal(states, t)  # refuses a state that allows no action
        return np.atleast_2d(self.table)[t, self._places(states)].astype(np.int64)

    def action(self, state: Ints, t: int) -> int:
        """One state's action."""
        return int(self.actions(state[:, None], t)[0])

    def start_value(self) -> float:
        """The mean over the start states."""
        return self._outcomes.mean_at_start(lambda states: self.values(states, 0))

    def q_values(self, states: Ints, t: int) -> Floats:
        """Shape (actions, n)."""
        model, network, outcomes = self.model, self.model.network, self._outcomes
        q = np.where(network.legal(states, t, check=False), 0, -np.inf)
        actions, columns = np.nonzero((q == 0) & ~network.terminal(states, t))
        for block in column_blocks(len(actions), min(self.weights.shape[-1], outcomes.most_per_move), 1 << 20):
            moves = states[:, columns[block]], actions[block], t
            earned = network.expected_rewards(*moves)
            if t + 1 != model.horizon:
                sources, following, chances = outcomes.expand(*moves)
                later = self.values(following, t + 1 if model.horizon else 0)
                earned += model.discount * np.bincount(sources, chances * later)
            q[actions[block], columns[block]] = earned
        return q

    def _places(self, states: Ints) -> Ints:
        if self.listed is None:
            return numbers_of(self.model.sizes, states)
        keys, order = self._sorted_keys
        places = order[np.searchsorted(keys, keys_of(states)).clip(max=len(keys) - 1)]
        strangers = (self.listed[:, places] != states).any(axis=0)
        if strangers.any():
            raise InputError(
                f"the state {self.model.decode(states[:, strangers.argmax()])} cannot be reached from the "
                "start, and this plan covers only those that can; plan with reachable=False"
            )
        return places

    @cached_property
    def _outcomes(self) -> Outcomes:
        return Outcomes(self.model.network)

    def __reduce__(self) -> tuple[Any, ...]:
        return TabularValue, (self.model, self.listed, self.weights, self.table)

    @cached_property
    def _sorted_keys(self) -> tuple[Keys, Ints]:
        assert self.listed is not None
        keys = keys_of(self.listed)
        order = np.argsort(keys)
        return keys[order], order

"""A value and an action for each state."""

from functools import cached_property
from typing import Any

import numpy as np

from factored_gym.arrays import Floats, Ints, column_blocks
from factored_gym.errors import InputError
from factored_gym.model import FactoredMDP
from factored_gym.planners.samples import keys_of, numbers_of
from factored_gym.planners.successors import Outcomes


class TabularValue:
    """`weights` and `table` (the actions) have shape (n,), or (horizon, n).

    `listed` (variables, n) names the states; None means all of them, in their natural order.
    """

    def __init__(self, model: FactoredMDP, listed: Ints | None, weights: Floats, table: Ints) -> None:
        self.model, self.listed, self.weights, self.table = model, listed, weights, table

    def values(self, states: Ints, t: int) -> Floats:
        return np.atleast_2d(self.weights)[t, self._places(states)]

    def actions(self, states: Ints, t: int) -> Ints:
        if self.model._simulator.has_preconditions:
            self.model._simulator.legal(states)  # refuses a state that allows no action
        return np.atleast_2d(self.table)[t, self._places(states)].astype(np.int64)

    def action(self, state: Ints, t: int) -> int:
        return int(self.actions(state[:, None], t)[0])

    def q_values(self, states: Ints, t: int) -> Floats:
        model, simulator, outcomes = self.model, self.model._simulator, Outcomes(self.model)
        ended = simulator.terminal(states)
        q = np.where(simulator.legal(states, check=False), 0, -np.inf)
        actions, columns = np.nonzero((q == 0) & ~ended)
        for block in column_blocks(len(actions), self.weights.shape[-1], 1 << 20):
            cells = simulator.cells(states[:, columns[block]], actions[block])
            earned = simulator.values.take(cells[model.n_variables :]).sum(axis=0)
            if t + 1 != model.horizon:
                owners, following, chances = outcomes.expand(cells[: model.n_variables])
                later = self.values(following, t + 1 if model.horizon else 0)
                earned += model.discount * np.bincount(owners, chances * later)
            q[actions[block], columns[block]] = earned
        return q

    def _places(self, states: Ints) -> Ints:
        if self.listed is None:
            return numbers_of(self.model, states)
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
    def _sorted_keys(self) -> tuple[Any, Ints]:
        assert self.listed is not None
        keys = keys_of(self.listed)
        order = np.argsort(keys)
        return keys[order], order

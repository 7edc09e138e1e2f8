"""A value and an action for each state."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from factored_gym.model import FactoredMDP
from factored_gym.model.enumeration import Keys, all_states, keys_of, numbers_of
from factored_gym.model.expectation import Contraction, Outcomes
from factored_gym.model.factors import Table
from factored_gym.planners.linear import Basis
from factored_gym.support.arrays import Floats, Ints, column_blocks
from factored_gym.support.errors import InputError, MemoryLimitError
from factored_gym.support.memory import get_memory_limit, require_memory

_MOST_TABULATED = 1 << 24  # expectations for all states, choices and steps: 128 MiB, and about a second
_LISTED_PER_CELL = 2  # outcomes that can be listed in the time that tabulating one expectation takes, at most
_LITERAL_BYTES = 200  # one value of one variable in a conjunction, as Python objects


class TabularValue:
    """`weights` and `table` (the actions) have shape (n,), or (horizon, n).

    `listed` (variables, n) names the states; None means all of them, in their natural order.
    """

    def __init__(self, model: FactoredMDP, listed: Ints | None, weights: Floats, table: Ints) -> None:
        self.model, self.listed, self.weights, self.table = model, listed, weights, table
        self._expectations: dict[int, Floats] = {}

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
        if self._is_quicker_whole(len(actions)):
            q[actions, columns] = self.looked_up(states[:, columns], actions, t)
            return q
        for block in column_blocks(len(actions), min(self.weights.shape[-1], outcomes.most_per_move), 1 << 20):
            moves = states[:, columns[block]], actions[block], t
            earned = network.expected_rewards(*moves)
            if t + 1 != model.horizon:
                sources, following, chances = outcomes.expand(*moves)
                later = self.values(following, t + 1 if model.horizon else 0)
                earned += model.discount * np.bincount(sources, chances * later)
            q[actions[block], columns[block]] = earned
        return q

    @cached_property
    def can_look_up(self) -> bool:
        """Whether `looked_up` works: the table is of all states, is finite, and its expectations fit in memory."""
        network = self.model.network
        n_cells = self.weights.size * len(network.choices)
        if self.listed is not None or n_cells > min(_MOST_TABULATED, get_memory_limit() // 16):
            return False
        try:
            self._contraction = Contraction(network, 0)
        except MemoryLimitError:
            return False
        return bool(np.isfinite(self.weights).all())

    def looked_up(self, states: Ints, actions: Ints, t: int) -> Floats:
        """Each state's Q-value of one legal action, from expectations that are worked out for all states at once."""
        model, network = self.model, self.model.network
        expected = network.expected_rewards(states, actions, t)
        if t + 1 == model.horizon:
            return expected
        if t not in self._expectations:
            contraction = Contraction(network, t) if network.reads_step else self._contraction
            later = self.weights[t + 1] if model.horizon else self.weights
            table = np.empty((len(network.choices), *contraction.shape))
            for choice, part, values in contraction.expectations(model.discount * later):
                table[choice, ...][part] = values
            self._expectations[t] = table.reshape(len(table), -1)
        return expected + self._expectations[t][network.choice_of_action[actions], numbers_of(model.sizes, states)]

    def _is_quicker_whole(self, n_moves: int) -> bool:
        n_states = self.weights.shape[-1]
        n_listed = n_moves * min(n_states, self._outcomes.most_per_move)
        return n_listed > _LISTED_PER_CELL * n_states * len(self.model.network.choices) and self.can_look_up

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
        return type(self), (self.model, self.listed, self.weights, self.table)

    @cached_property
    def _sorted_keys(self) -> tuple[Keys, Ints]:
        assert self.listed is not None
        keys = keys_of(self.listed)
        order = np.argsort(keys)
        return keys[order], order


class TableWithBasis(TabularValue):
    """The default FVI's table. Like every plan of FVI it has features, which are made when they are first asked for."""

    @cached_property
    def basis(self) -> Basis:
        """One indicator for each state, in the order of the weights."""
        return _StateBasis(self.model, self.listed)


class _StateBasis(Basis):
    """Takes room in proportion to the states, where a dense table for each would take their square."""

    def __init__(self, model: FactoredMDP, listed: Ints | None) -> None:
        n_states = model.n_states if listed is None else listed.shape[1]
        require_memory(_LITERAL_BYTES * model.n_variables * n_states, "a feature for each state")
        self._listed, states = listed, all_states(model.sizes) if listed is None else listed
        self._cells = [tuple(enumerate(state)) for state in states.T.tolist()]
        super().__init__(model, self._cells, _Indicators(model, states))

    @property
    def names(self) -> list[str]:
        names = Basis(self.model, self._cells).names
        return [names[place] for place in self.mixing.indices]

    @property
    def scopes(self) -> list[tuple[str, ...]]:
        return [tuple(self.model.variable_names)] * len(self)

    @cached_property
    def norm_bound(self) -> float:
        return 1.0

    @cached_property
    def mixing(self) -> csr_array:
        place = {conjunction: k for k, conjunction in enumerate(self.conjunctions)}
        parts = np.ones(len(self)), [place[cell] for cell in self._cells], np.arange(len(self) + 1)
        return csr_array(parts, shape=(len(self), len(place)))

    def __reduce__(self) -> tuple[Any, ...]:
        return _StateBasis, (self.model, self._listed)


class _Indicators(Sequence[Table]):
    """The table of each state's indicator, made only if something reads it."""

    def __init__(self, model: FactoredMDP, states: Ints) -> None:
        self._model, self._states = model, states

    def __len__(self) -> int:
        return self._states.shape[1]

    def __getitem__(self, number: Any) -> Any:
        state = tuple(self._states[:, number])
        require_memory(8 * self._model.n_states * len(self), "a table for each feature", "Choose a smaller basis.")
        cells = np.zeros(self._model.sizes)
        cells[state] = 1
        return Table(tuple(range(len(state))), cells)

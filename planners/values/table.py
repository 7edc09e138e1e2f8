"""A value and an action for each state."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from factored_gym.model import FactoredMDP
from factored_gym.model.enumeration import Keys, all_states, keys_of, numbers_of
from factored_gym.model.expectation import Outcomes
from factored_gym.model.factors import Table
from factored_gym.planners.values.linear import Basis
from factored_gym.planners.values.protocol import Saved
from factored_gym.support.arrays import Floats, Ints
from factored_gym.support.errors import InputError
from factored_gym.support.files import expect
from factored_gym.support.memory import require_memory

_LITERAL_BYTES = 200  # one value of one variable in a conjunction, as Python objects


class TabularValue:
    """A table of values and actions. `weights` (the values) and `table` (the actions) have shape (n,), or (horizon, n).

    `listed` (variables, n) names the states; None means all of them, in their natural order.
    """

    def __init__(self, model: FactoredMDP, listed: Ints | None, weights: Floats, table: Ints) -> None:
        self.model = model
        self.listed = listed
        self.weights = weights
        self.table = table

    def values(self, states: Ints, t: int) -> Floats:
        """Each state's value."""
        return np.atleast_2d(self.weights)[t, self.places(states)]

    def stored_actions(self, states: Ints, t: int) -> Ints:
        """The number of each state's action."""
        return np.atleast_2d(self.table)[t, self.places(states)].astype(np.int64)

    def start_value(self) -> float:
        """The mean over the start states."""
        return Outcomes(self.model.network).mean_at_start(lambda states: self.values(states, 0))

    @property
    def parameters(self) -> Floats:
        """The weights."""
        return self.weights

    def saved(self) -> Saved:
        """The values, the actions, and the states unless they are all."""
        states = {} if self.listed is None else {"states": self.listed.T}
        return Saved({}, {"weights": self.weights, "actions": self.table} | states)

    @classmethod
    def loaded(cls, model: FactoredMDP, weights: Floats, arrays: dict[str, Any]) -> "TabularValue":
        """The inverse of `saved`. Raises ValueError for damaged data."""
        # A table gives -inf to the states in which no policy is sure to keep out of dead ends, or at discount 1 to end.
        is_doomed = (weights == -np.inf) & (model.is_unbounded or model.network.has_preconditions)
        expect((np.isfinite(weights) | is_doomed).all(), "finite weights")
        listed = arrays["states"].T if "states" in arrays else None
        expect(listed is None or (len(listed) == model.n_variables and listed.dtype.kind in "iu"), "whole states")
        table = arrays["actions"]
        steps = (model.horizon,) if model.horizon else ()
        n = model.n_states if listed is None else listed.shape[1]
        expect(weights.shape == table.shape == (*steps, n), "a value and an action for each state")
        expect(table.dtype.kind in "iu" and table.min() >= 0 and table.max() < model.n_actions, "the model's actions")
        return cls(model, listed, weights, table)

    def places(self, states: Ints) -> Ints:
        """Each state's place in the table."""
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
    """An indicator for each state. It takes room in proportion to the states, and not to their square."""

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

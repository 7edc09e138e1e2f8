"""Estimates terminal conditions from where episodes ended and where they went on."""

import numpy as np

from factored_gym.model import FactoredMDP, Terminal
from factored_gym.model.factors import Table
from factored_gym.support.arrays import Ints


class TerminalEvidence:
    """Of the structure's terminal conditions it reads only the scopes, which must not hold the step."""

    def __init__(self, structure: FactoredMDP) -> None:
        self._structure, self._tables = structure, structure.factors.terminals
        self._went_on = [np.zeros(table.cells.shape, dtype=bool) for table in self._tables]
        self._last_states = np.zeros((structure.n_variables, 0), dtype=np.int64)

    def add(self, ordinary: Ints, last: Ints) -> None:
        """Note states that did not end an episode, and states that did. Both have shape (variables, n)."""
        known = self._structure.network.known(ordinary, 0)
        for table, went_on in zip(self._tables, self._went_on, strict=True):
            went_on.flat[_cells(table, known)] = True
        if self._tables:
            self._last_states = np.unique(np.hstack([self._last_states, last]), axis=1)

    def terminals(self) -> list[Terminal]:
        """An ending is put down to every condition that could have caused it, unless one is known to have."""
        known = self._structure.network.known(self._last_states, 0)
        cells = [_cells(table, known) for table in self._tables]
        suspects = np.array([~went_on.flat[places] for went_on, places in zip(self._went_on, cells, strict=True)])
        ends = [np.zeros_like(went_on) for went_on in self._went_on]
        for table, places, is_suspect in zip(ends, cells, suspects, strict=True):
            table.flat[places[is_suspect & (suspects.sum(axis=0) == 1)]] = True
        is_explained = np.any([table.flat[places] for table, places in zip(ends, cells, strict=True)], axis=0)
        for table, places, is_suspect in zip(ends, cells, suspects, strict=True):
            table.flat[places[is_suspect & ~is_explained]] = True
        declared = self._structure.terminals
        return [Terminal(terminal.scope, table) for terminal, table in zip(declared, ends, strict=True)]


def _cells(table: Table, states: Ints) -> Ints:
    """Each state's place in the flattened table."""
    places = np.ravel_multi_index(tuple(states[list(table.scope)]), table.values.shape) if table.scope else 0
    return np.broadcast_to(places, states.shape[1:])

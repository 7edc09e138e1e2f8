"""Reads many numbers from tables and answers, for a batch of states."""

from collections.abc import Sequence

import numpy as np

from factored_gym.model.factors import SparseCells, Table
from factored_gym.model.network.inference.program import KNOWN
from factored_gym.model.network.inference.queries import Answer, Inference, Source
from factored_gym.model.network.inference.schedule import Schedule
from factored_gym.model.network.storage import Storage, storage_of
from factored_gym.model.network.table_index import TableIndex
from factored_gym.support.arrays import Floats, Ints

_WIDEST_TABLE = 1 << 22  # cells; no method that works on tables could use a wider one

Entry = tuple[Source, int]
"""A source, and a place among the numbers that it gives for one state."""

CERTAIN: Entry = (Answer(KNOWN, Table((), np.ones(1)), is_sampled=False), 0)
"""The entry that is always 1."""


class Readings:
    """Row k of the result is entry k. All that is tabulated is one gather; the rest is computed."""

    def __init__(self, inference: Inference, entries: Sequence[Entry]) -> None:
        self._inference, self.entries = inference, entries
        given, tabulated, computed = [], [], {}
        numbers: dict[Table, int] = {}
        for row, (source, place) in enumerate(entries):
            if not isinstance(source, Answer):
                given.append((row, source, place))
            elif source.table is not None:
                tabulated.append((row, numbers.setdefault(source.table, len(numbers)), place))
            else:
                computed[row] = (source.operation, source.first_cell + place)
        self.is_direct = len(given) == len(entries)
        """Whether all come straight from the model's own tables."""
        self.is_sampled = any(isinstance(source, Answer) and source.is_sampled for source, _ in entries)
        self._gathers = [_gather(inference.tables.storage, given)]
        if tabulated:
            self._gathers.append(_gather(storage_of(list(numbers)), tabulated))
        self._computed = list(computed)
        self.schedule = Schedule(inference.program, list(computed.values()))

    def __call__(self, known: Ints) -> Floats:
        """(known nodes, n) -> (entries, n)."""
        if self.is_direct:
            _, storage, index = self._gathers[0]
            return storage.take(index.cells(known))
        result = np.empty((len(self.entries), known.shape[1]))
        for rows, storage, index in self._gathers:
            result[rows] = storage.take(index.cells(known))
        if self._computed:
            result[self._computed] = self.schedule.run(known)
        return result

    def as_table(self, row: int) -> Table | None:
        """One entry as a function of known nodes; None if it is too wide to be tabulated."""
        (source, place), tables = self.entries[row], self._inference.tables
        table = source.table if isinstance(source, Answer) else tables.tables[source]
        if table is None or (isinstance(source, Answer) and source.is_sampled):
            return None
        if tables.nodes.n_cells(table.scope) > _WIDEST_TABLE:
            return None
        shape = table.cells.shape[: len(table.scope)]
        if isinstance(table.cells, SparseCells) and table.cells.shape != shape:
            column = table.cells.matrix[:, [place]].toarray().reshape(shape)
        else:
            column = table.values.reshape(*shape, -1)[..., place]
        return Table(table.scope, column)


def _gather(storage: Storage, entries: list[tuple[int, int, int]]) -> tuple[Ints, Storage, TableIndex]:
    rows, tables, places = np.array(entries, dtype=np.int64).reshape(-1, 3).T
    return rows, storage, storage.index.select(tables, places)

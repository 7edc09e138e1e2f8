"""A table that reads only known nodes and action variables needs no summing out: an action picks a slice of it."""

from collections.abc import Mapping
from functools import cache

import numpy as np

from factored_gym.model.factors import SparseCells, Table
from factored_gym.model.network.table_set import TableSet
from factored_gym.model.nodes import Scope
from factored_gym.model.packing import content, cut


class Slices:
    """Equal slices of a table are one object, so an action that changes nothing is seen to change nothing."""

    def __init__(self, tables: TableSet) -> None:
        self._tables, self._nodes = tables, tables.nodes
        self._distinct: dict[tuple[int, Scope, bytes], Table] = {}
        self._factors, self._slice = cache(self._factors_of), cache(self._slice_of)

    def __call__(self, number: int, overrides: Mapping[int, int]) -> Table | None:
        """Under the action that these overrides stand for; None if the table reads something that is drawn."""
        if not (factors := self._factors(number)):
            return None
        return self._slice(number, tuple([overrides.get(factor, factor) for factor in factors]))

    def _factors_of(self, number: int) -> list[int]:
        table, nodes = self._tables.tables[number], self._nodes
        unknown = [node for node in table.scope if node >= nodes.n_known]
        is_decided = all(node in nodes.decisions or node in nodes.action_sums for node in unknown)
        return list(map(self._tables.factor_of, unknown)) if is_decided else []

    def _slice_of(self, number: int, settings: tuple[int, ...]) -> Table:
        table, n_known = self._tables.tables[number], self._nodes.n_known
        positions = (int(self._tables.tables[setting].values.argmax()) for setting in settings)
        cells = cut(table.cells, {axis: next(positions) for axis, node in enumerate(table.scope) if node >= n_known})
        scope = [node for node in table.scope if node < n_known]
        if isinstance(cells, SparseCells):
            return self._distinct.setdefault((number, tuple(scope), content(cells)), Table(tuple(scope), cells))
        for axis in reversed(range(len(scope))):
            if np.all(cells == (first := cells.take([0], axis))):
                cells = first.squeeze(axis)
                del scope[axis]
        return self._distinct.setdefault((number, tuple(scope), cells.tobytes()), Table(tuple(scope), cells.copy()))

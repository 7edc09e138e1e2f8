"""Looks a state up in many tables at once, with no Python loop over them."""

import itertools
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from factored_gym.model.factors import Cells, Table
from factored_gym.support.arrays import Ints, expand_runs, sparse_rows, starts_of

_FEW_PRODUCTS = 1024  # so few take less time than the call of a sparse product


class TableIndex:
    """For each of some tables that lie end to end in one flat array, the cell that a state selects.

        cell = offset + Σ stride · value of a variable

    In a transition table that cell is the first of a row of probabilities. The terms of the sum
    are stored as the rows of a sparse matrix: table k owns `starts[k]:starts[k + 1]`.
    All cells lie below `end`. A batch is summed in the narrowest type that holds them, which is several times faster.
    """

    def __init__(self, starts: Ints, variables: Ints, strides: Ints, offsets: Ints, *, end: int = 1 << 62) -> None:
        self._starts, self._variables, self._strides, self._offsets = starts, variables, strides, offsets
        self._heads, self._end = starts[:-1], end
        self._kind = np.int16 if end < 1 << 15 else np.int32 if end < 1 << 31 else np.int64
        self._matrices: dict[int, Any] = {}

    @classmethod
    def flatten(
        cls, tables: Sequence[Table], order: Callable[[Cells], int] | None = None
    ) -> tuple["TableIndex", list[Cells]]:
        """The index, and the distinct arrays as it expects them to be laid out: as they come, or by `order`."""
        arrays = list({id(table.cells): table.cells for table in tables}.values())
        arrays = arrays if order is None else sorted(arrays, key=order)
        *firsts, end = itertools.accumulate((array.size for array in arrays), initial=0)
        places = dict(zip(map(id, arrays), firsts, strict=True))
        offsets, lengths, variables, strides = [], [], list[int](), []
        for table in tables:
            values = table.cells
            offsets.append(places[id(values)])
            # An empty scope gets one term that adds nothing, because reduceat cannot sum an empty run.
            lengths.append(len(table.scope) or 1)
            variables += table.scope or [0]
            stride = values.size
            for length in values.shape[: len(table.scope)]:
                stride //= length
                strides.append(stride)
            if not table.scope:
                strides.append(0)
        terms = [np.array(part, dtype=np.int64) for part in (variables, strides, offsets)]
        return cls(starts_of(lengths), terms[0], terms[1], terms[2], end=end), arrays

    def __len__(self) -> int:
        return len(self._offsets)

    @property
    def n_terms(self) -> int:
        """The size of the index."""
        return len(self._variables)

    def select(self, tables: Ints, shifts: Ints | int = 0) -> "TableIndex":
        """An index of the chosen tables, whose cells are moved along by `shifts`."""
        _, terms = expand_runs(self._starts, tables)
        starts = starts_of(self._starts[tables + 1] - self._starts[tables])
        offsets = self._offsets[tables] + shifts
        return TableIndex(starts, self._variables[terms], self._strides[terms], offsets, end=self._end)

    def cells(self, states: Ints) -> Ints:
        """(variables,) -> (tables,), or (variables, n) -> (tables, n)."""
        if states.ndim == 1:
            cells = np.add.reduceat(states.take(self._variables) * self._strides, self._heads)
            cells += self._offsets
            return cells
        if 0 < self.n_terms * states.shape[1] <= _FEW_PRODUCTS:
            products = states[self._variables] * self._strides[:, None]
            return np.add.reduceat(products, self._heads) + self._offsets[:, None]
        cells = self._matrix(len(states)) @ states.astype(self._kind, copy=False)
        cells += self._narrow_offsets
        return cells.astype(np.int64, copy=False)

    def paired_cells(self, tables: Ints, states: Ints, columns: Ints) -> Ints:
        """The cell of `tables[k]` in state `states[:, columns[k]]`, for each k."""
        if self._reads_nothing:
            return self._offsets.take(tables)
        variables, strides = self._padded
        places = variables.take(tables, axis=1) * states.shape[1] + columns
        return (states.take(places) * strides.take(tables, axis=1)).sum(axis=0) + self._offsets[tables]

    def as_matrix(self, n_nodes: int) -> tuple[Ints, Ints]:
        """A dense matrix and the offsets, for `matrix @ state + offsets`."""
        return self._matrix(n_nodes).toarray().astype(np.int64), self._offsets

    def formula(self, table: int) -> tuple[int, list[int]]:
        """One table's offset, and the stride of each node of its scope."""
        return int(self._offsets[table]), self._strides[self._starts[table] : self._starts[table + 1]].tolist()

    def _matrix(self, n_rows: int) -> Any:
        """For states with so many rows."""
        if n_rows not in self._matrices:
            assert self._variables.max(initial=0) < n_rows, "a table reads a node that these states lack"
            parts = self._strides.astype(self._kind), self._variables, self._starts
            self._matrices[n_rows] = sparse_rows(parts, (len(self), n_rows))
        return self._matrices[n_rows]

    @cached_property
    def _reads_nothing(self) -> bool:
        return not self._strides.any()

    @cached_property
    def _narrow_offsets(self) -> Any:
        return self._offsets.astype(self._kind)[:, None]

    @cached_property
    def _padded(self) -> tuple[Ints, Ints]:
        owners, terms = expand_runs(self._starts, np.arange(len(self)))
        depths = terms - self._starts[owners]
        variables, strides = np.zeros((2, depths.max() + 1, len(self)), dtype=np.int64)
        variables[depths, owners], strides[depths, owners] = self._variables, self._strides
        return variables, strides

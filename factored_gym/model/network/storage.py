"""Tables laid end to end, so that one gather reads from all of them."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from factored_gym.model.factors import Cells, SparseCells, Table, dense, nonzeros
from factored_gym.model.network.table_index import TableIndex
from factored_gym.support.arrays import Floats, Ints, starts_of

# With more values than this, halving the range beats comparing with every threshold.
_BISECT_ABOVE = 32
# Cells of sparse tables. So few take some megabytes as arrays, where a look-up needs no search.
_DENSE_UP_TO = 1 << 18


class Storage:
    """The numbers of some tables, each at a *cell* that `index` finds. A row of probabilities is a run of cells."""

    sparse_sizes: frozenset[int] = frozenset()
    """The lengths of rows that `draw` must be asked about even where they are certain."""

    def __init__(self, index: TableIndex, arrays: Sequence[Cells]) -> None:
        self.index, self._arrays = index, [dense(array) for array in arrays]
        self._values: Floats = np.concatenate([np.zeros(0), *(array.ravel() for array in self._arrays)])

    def take(self, cells: Ints) -> Floats:
        """The numbers in these cells, in the same shape."""
        return self._values.take(cells, mode="wrap")  # the fastest mode; no cell is out of range

    def draw(self, rows: Ints, uniforms: Floats, size: int) -> Ints:
        """A value from each row of `size` probabilities: the number of its cumulative sums that the uniform reaches."""
        if size == 2:
            return (uniforms >= self._thresholds.take(rows, mode="wrap")).astype(np.int64, order="C")
        if uniforms.ndim == 1:
            return np.add.reduce(uniforms >= self._thresholds.take(np.add.outer(np.arange(size - 1), rows)), axis=0)
        if size > _BISECT_ABOVE + 1:
            return _bisect(self._thresholds, rows, uniforms, size - 1)
        reached = np.zeros(uniforms.shape, dtype=np.uint8)
        for passed in range(size - 1):
            reached += (uniforms >= self._thresholds[passed:].take(rows, mode="wrap")).view(np.uint8)
        return reached.astype(np.int64)

    def certain(self, rows: Ints) -> Ints:
        """What `draw` gives for rows that have only one possible value."""
        return self._certain.take(rows, mode="wrap")

    @cached_property
    def nonzero_cells(self) -> Ints:
        """In increasing order."""
        return np.flatnonzero(self._values)

    @cached_property
    def nonzero_values(self) -> Floats:
        """The numbers in `nonzero_cells`."""
        return self._values[self.nonzero_cells]

    def nonzeros_before(self, cells: Ints) -> Ints:
        """How many of `nonzero_cells` lie before each cell."""
        return self._nonzeros_before[cells]

    @cached_property
    def _nonzeros_before(self) -> Ints:
        counts = np.zeros(len(self._values) + 1, dtype=np.int64)
        counts[1:] = self._values != 0
        return np.cumsum(counts, out=counts)

    @cached_property
    def _certain(self) -> Ints:
        """At each row's first cell, its most likely value."""
        arrays = list(map(np.atleast_1d, self._arrays))
        kind = np.min_scalar_type(max(array.shape[-1] for array in arrays))
        return np.concatenate([array.argmax(axis=-1).astype(kind).repeat(array.shape[-1]) for array in arrays])

    @cached_property
    def _thresholds(self) -> Floats:
        thresholds, start = np.empty(len(self._values)), 0
        for array in self._arrays:
            _thresholds(array, thresholds[start : (start := start + array.size)].reshape(array.shape or 1))
        return thresholds


class _Rows(NamedTuple):
    """The rows of one length. At `row's first cell // length`: where its outcomes begin, and how many more follow."""

    first: Ints
    more: Ints
    most: int
    values: Ints
    thresholds: Floats


class SparseStorage(Storage):
    """The arrays come first, and are stored as ever. Of the sparse tables after them, only the non-zeros are kept.

    The same uniform draws the same value.
    """

    def __init__(self, index: TableIndex, arrays: Sequence[Cells]) -> None:
        super().__init__(index, [array for array in arrays if isinstance(array, np.ndarray)])
        self._all, self._offsets = arrays, starts_of([array.size for array in arrays])
        self.sparse_sizes = frozenset(array.shape[-1] for array in arrays if isinstance(array, SparseCells))
        self._rows: dict[int, _Rows] = {}

    def take(self, cells: Ints) -> Floats:
        """The numbers in these cells, in the same shape."""
        if np.maximum.reduce(cells, axis=None, initial=-1) < len(self._values):
            return super().take(cells)
        places = self.nonzeros_before(cells)
        return np.where(self.nonzero_cells[places] == cells, self.nonzero_values[places], 0.0)

    def draw(self, rows: Ints, uniforms: Floats, size: int) -> Ints:
        """A value from each row of `size` probabilities."""
        if size not in self.sparse_sizes:
            return super().draw(rows, uniforms, size)
        if size not in self._rows:
            self._rows[size] = self._rows_of(size)
        known, numbers = self._rows[size], rows // size
        places = known.first.take(numbers)
        if known.most == 2:
            places = places + (uniforms >= known.thresholds.take(places))
        elif known.most > 2 and uniforms.ndim == 1:  # a row ends with a threshold that is out of reach
            ahead = known.thresholds.take(np.add.outer(np.arange(known.most), places), mode="clip")
            places = places + (uniforms < ahead).argmax(axis=0)
        elif known.most > 2:
            places = places + _bisect(known.thresholds, places, uniforms, known.more.take(numbers))
        drawn = known.values.take(places)
        return drawn if drawn.shape == uniforms.shape else np.broadcast_to(drawn, uniforms.shape).copy()

    @cached_property
    def nonzero_cells(self) -> Ints:
        """In increasing order. A last one beyond all cells spares every search a check of its bounds."""
        places = (nonzeros(array)[0] + offset for array, offset in zip(self._all, self._offsets, strict=False))
        return np.concatenate([*places, self._offsets[-1:]])

    @cached_property
    def nonzero_values(self) -> Floats:
        """The numbers in `nonzero_cells`."""
        given = (each.matrix.data if isinstance(each, SparseCells) else each[each != 0] for each in self._all)
        return np.concatenate([*given, [0.0]])

    def nonzeros_before(self, cells: Ints) -> Ints:
        """How many of `nonzero_cells` lie before each cell."""
        return self.nonzero_cells.searchsorted(cells)

    def _rows_of(self, size: int) -> _Rows:
        """Shorter rows lie before longer ones, so the numbers `cell // size` are no more than all rows together."""
        tables = [
            (offset // size, array.matrix if isinstance(array, SparseCells) else _as_rows(array))
            for array, offset in zip(self._all, self._offsets.tolist(), strict=False)
            if array.shape[-1:] == (size,)
        ]
        first, counts = np.zeros((2, max(number + matrix.shape[0] for number, matrix in tables)), dtype=np.int64)
        starts = starts_of([matrix.nnz for _, matrix in tables])
        thresholds = np.empty(starts[-1])
        for (number, matrix), start in zip(tables, starts, strict=False):
            heads, lengths = matrix.indptr[:-1], np.diff(matrix.indptr)
            first[number : number + len(heads)], counts[number : number + len(heads)] = start + heads, lengths
            for length in np.unique(lengths[lengths > 0]):
                places = np.add.outer(heads[lengths == length], np.arange(length))
                thresholds[start:][places] = _thresholds(matrix.data[places])
        values = np.concatenate([matrix.indices for _, matrix in tables], dtype=np.int64)
        return _Rows(first, counts - 1, int(counts.max()), values, thresholds)


def storage_of(tables: Sequence[Table]) -> Storage:
    """Sparse if the sparse tables would be large as arrays."""
    sparse = {id(table.cells): table.cells.size for table in tables if isinstance(table.cells, SparseCells)}
    if sum(sparse.values()) <= _DENSE_UP_TO:
        return Storage(*TableIndex.flatten(tables))
    return SparseStorage(*TableIndex.flatten(tables, lambda cells: cells.shape[-1] if id(cells) in sparse else 0))


def _as_rows(array: Floats) -> Any:
    return SparseCells.of_entries(*nonzeros(array), array.shape).matrix


def _thresholds(rows: Floats, out: Floats | None = None) -> Floats:
    """Cumulative sums, out of reach from the last possible value on: rounding cannot pick an impossible one."""
    sums = np.cumsum(np.atleast_1d(rows), axis=-1, out=out)
    sums[sums >= sums[..., -1:]] = np.inf
    return sums


def _bisect(thresholds: Floats, rows: Ints, uniforms: Floats, last: int | Ints) -> Ints:
    """How many thresholds each uniform reaches, found one bit at a time. A row's last one is never reached."""
    reached = np.zeros(uniforms.shape, dtype=np.int64)
    for bit in reversed(range(int(np.max(last, initial=0)).bit_length())):
        places = rows + np.minimum(reached + (1 << bit) - 1, last)
        reached += (uniforms >= thresholds.take(places)) << bit
    return reached

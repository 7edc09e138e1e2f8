"""Tables laid end to end, so that one gather reads from all of them."""

from collections.abc import Sequence
from functools import cached_property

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

    def nonzeros_before(self, cells: Ints) -> Ints:
        """How many of `nonzero_cells` lie before each cell."""
        return self._nonzeros_before[cells]

    @cached_property
    def _nonzeros_before(self) -> Ints:
        return starts_of(self._values != 0)

    @cached_property
    def _certain(self) -> Ints:
        """At each row's first cell, its most likely value."""
        arrays = list(map(np.atleast_1d, self._arrays))
        kind = np.min_scalar_type(max(array.shape[-1] for array in arrays))
        return np.concatenate([array.argmax(axis=-1).astype(kind).repeat(array.shape[-1]) for array in arrays])

    @cached_property
    def _thresholds(self) -> Floats:
        return np.concatenate([_thresholds(array).ravel() for array in self._arrays])


class SparseStorage(Storage):
    """The same cells, of which only those that are not zero are kept. The same uniform draws the same value."""

    def __init__(self, index: TableIndex, arrays: Sequence[Cells]) -> None:
        self.index, offsets = index, starts_of([array.size for array in arrays])
        entries = [nonzeros(array) for array in arrays]
        self._row_lengths = [(array.shape or (1,))[-1] for array in arrays]
        self._offsets = offsets
        # A last entry beyond all cells spares every search a check of its bounds.
        self.nonzero_cells = np.concatenate(
            [*(p + o for (p, _), o in zip(entries, offsets, strict=False)), offsets[-1:]]
        )
        self._values = np.concatenate([*(numbers for _, numbers in entries), [0.0]])

    def take(self, cells: Ints) -> Floats:
        """The numbers in these cells, in the same shape."""
        places = self.nonzeros_before(cells)
        return np.where(self.nonzero_cells[places] == cells, self._values[places], 0.0)

    def draw(self, rows: Ints, uniforms: Floats, size: int) -> Ints:
        """A value from each row of `size` probabilities."""
        first = self.nonzeros_before(rows)
        last = self.nonzeros_before(rows + size) - first - 1
        return self.nonzero_cells[first + _bisect(self._thresholds, first, uniforms, last)] - rows

    def certain(self, rows: Ints) -> Ints:
        """What `draw` gives for rows that have only one possible value."""
        return self.nonzero_cells[self.nonzeros_before(rows)] - rows

    def nonzeros_before(self, cells: Ints) -> Ints:
        """How many of `nonzero_cells` lie before each cell."""
        return self.nonzero_cells.searchsorted(cells)

    @cached_property
    def _thresholds(self) -> Floats:
        cells = self.nonzero_cells[:-1]
        owners = self._offsets.searchsorted(cells, side="right") - 1
        rows = cells - (cells - self._offsets[owners]) % np.array(self._row_lengths)[owners]
        _, first, counts = np.unique(rows, return_index=True, return_counts=True)
        thresholds = np.empty(len(cells))
        for count in np.unique(counts):
            places = np.add.outer(first[counts == count], np.arange(count))
            thresholds[places] = _thresholds(self._values[places])
        return thresholds


def storage_of(tables: Sequence[Table]) -> Storage:
    """Sparse if the sparse tables would be large as arrays."""
    index, arrays = TableIndex.flatten(tables)
    is_large = sum(array.size for array in arrays if isinstance(array, SparseCells)) > _DENSE_UP_TO
    return SparseStorage(index, arrays) if is_large else Storage(index, arrays)


def _thresholds(rows: Floats) -> Floats:
    """Cumulative sums, out of reach from the last possible value on: rounding cannot pick an impossible one."""
    sums = np.cumsum(np.atleast_1d(rows), axis=-1)
    sums[sums >= sums[..., -1:]] = np.inf
    return sums


def _bisect(thresholds: Floats, rows: Ints, uniforms: Floats, last: int | Ints) -> Ints:
    """How many thresholds each uniform reaches, found one bit at a time. A row's last one is never reached."""
    reached = np.zeros(uniforms.shape, dtype=np.int64)
    for bit in reversed(range(int(np.max(last, initial=0)).bit_length())):
        places = rows + np.minimum(reached + (1 << bit) - 1, last)
        reached += (uniforms >= thresholds.take(places)) << bit
    return reached

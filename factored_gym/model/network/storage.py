"""Tables laid end to end, so that one gather reads from all of them."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from factored_gym.model.factors import Table
from factored_gym.model.network.table_index import TableIndex
from factored_gym.support.arrays import Bools, Floats, Ints, starts_of

# With more values than this, halving the range beats comparing with every threshold.
_BISECT_ABOVE = 16


class Storage:
    """The numbers of some tables, each at a *cell* that `index` finds. A row of probabilities is a run of cells."""

    def __init__(self, tables: Sequence[Table], n_variables: int) -> None:
        self.index, self._arrays = TableIndex.flatten(tables, n_variables)
        self._values: Floats = np.concatenate([np.zeros(0), *(array.ravel() for array in self._arrays)])

    def take(self, cells: Ints) -> Floats:
        """The numbers in these cells, in the same shape."""
        return self._values.take(cells)

    def draw(self, rows: Ints, uniforms: Floats, size: int) -> Ints:
        """A value from each row of `size` probabilities: the number of its cumulative sums that the uniform reaches."""
        if size == 2:
            return (uniforms >= self._thresholds.take(rows)).astype(np.int64, order="C")
        if size > _BISECT_ABOVE + 1 and uniforms.ndim == 2:
            return _bisect(self._thresholds, rows, uniforms, size - 1)
        return np.add.reduce(uniforms >= self._thresholds.take(np.add.outer(np.arange(size - 1), rows)), axis=0)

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
    def _thresholds(self) -> Floats:
        return np.concatenate([_thresholds(array).ravel() for array in self._arrays])


class Conditions:
    """Boolean tables, looked up together."""

    def __init__(self, tables: Sequence[Table], n_variables: int) -> None:
        self._index, arrays = TableIndex.flatten(tables, n_variables)
        self._values = np.concatenate([np.zeros(0, dtype=bool), *(array.ravel() for array in arrays)])

    def hold(self, states: Ints) -> Bools:
        """(variables, ...) -> (tables, ...)."""
        return self._values[self._index.cells(states)]


def _thresholds(rows: Floats) -> Floats:
    """Cumulative sums, out of reach from the last possible value on: rounding cannot pick an impossible one."""
    sums = np.cumsum(np.atleast_1d(rows), axis=-1)
    sums[sums >= sums[..., -1:]] = np.inf
    return sums


def _bisect(thresholds: Floats, rows: Ints, uniforms: Floats, last: int) -> Ints:
    """How many thresholds each uniform reaches, found one bit at a time. A row's last one is never reached."""
    reached = np.zeros(uniforms.shape, dtype=np.int64)
    for bit in reversed(range(last.bit_length())):
        places = rows + np.minimum(reached + (1 << bit) - 1, last)
        reached += (uniforms >= thresholds.take(places)) << bit
    return reached

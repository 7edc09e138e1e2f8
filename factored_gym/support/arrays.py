"""Array type aliases, and the index arithmetic of ragged arrays."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from factored_gym.support.memory import get_memory_limit

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Floats = NDArray[np.float64]
Ints = NDArray[np.int64]
Bools = NDArray[np.bool_]

_LEAST_COLUMNS = 32  # of a block, where memory allows: with fewer, the calls take longer than the work
_LIMIT_PER_CELL = 128  # bytes of the memory limit for each cell of a block: work on it holds several arrays of its size
_TINY_BLOCK = 1 << 13  # cells; any limit has room for them


def starts_of(lengths: Sequence[int] | Ints | Bools) -> Ints:
    """Where each of some consecutive runs starts, followed by their total length."""
    return np.concatenate([[0], np.cumsum(lengths)]).astype(np.int64)


def expand_runs(starts: Ints, runs: Ints) -> tuple[Ints, Ints]:
    """For every element of the chosen runs: its run's place in `runs`, and its index."""
    first = starts[runs]
    lengths = starts[runs + 1] - first
    owners = np.repeat(np.arange(len(runs)), lengths)
    return owners, np.arange(len(owners)) + (first - (np.cumsum(lengths) - lengths))[owners]


def column_blocks(n_columns: int, n_rows: int, cells: int = 1 << 18) -> list[slice]:
    """Slices that cut a matrix into blocks small enough to stay in the processor's cache, and within the limit."""
    n_rows = max(1, n_rows)
    width = max(_LEAST_COLUMNS, cells // n_rows)
    if min(width, n_columns) * n_rows > _TINY_BLOCK:
        width = max(1, min(width, max(get_memory_limit() // _LIMIT_PER_CELL, _TINY_BLOCK) // n_rows))
    return [slice(start, min(start + width, n_columns)) for start in range(0, n_columns, width)]


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """The same array, made read-only."""
    array.setflags(write=False)
    return array


def sparse_rows(parts: object, shape: tuple[int, int]) -> "csr_array":
    """SciPy's `csr_array`. It is imported on first use, which spares an env that steps alone a tenth of a second."""
    from scipy.sparse import csr_array

    return csr_array(parts, shape=shape)


def totals_after(totals: Ints, increments: Ints, most: float = np.inf) -> Ints | None:
    """Every sum of a total and an increment, in increasing order; None if there are more than `most`.

    Both arrays must hold a 0 and nothing below it, and the totals must increase.
    """
    steps = np.unique(increments)
    if totals[-1] + 1 == len(totals) and np.diff(steps).max(initial=0) <= len(totals):  # no gaps, before or after
        count = int(totals[-1] + steps[-1]) + 1
        return np.arange(count) if count <= most else None
    reached = totals
    for block in column_blocks(len(steps), len(totals)):
        reached = np.union1d(reached, np.add.outer(steps[block], totals))
        if len(reached) > most:
            return None
    return reached


def choose_among(allowed: Bools, random: np.random.Generator) -> Ints:
    """For each column of a boolean matrix, one of its true rows, uniformly."""
    counts = np.cumsum(allowed, axis=0)
    return (counts > random.random(allowed.shape[1]) * counts[-1]).argmax(axis=0)

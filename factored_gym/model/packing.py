"""Keeps a table of probabilities by its non-zeros where that is far smaller, however the table was given."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from factored_gym.model.factors import Cells, SparseCells, dense, nonzeros

_FEWEST_CELLS = 1 << 12  # a smaller array takes less room than the objects of a sparse matrix save
_CELLS_PER_OUTCOME = 8  # with fewer, a search for each look-up is not worth the memory that it saves


class PackedCells(SparseCells):
    """Sparse cells that stand for an array: a model's declarations show them as one."""

    def __reduce__(self) -> tuple[Any, ...]:
        return PackedCells, (self.matrix, self.shape)


@dataclass(frozen=True, eq=False)
class PackedMatrix:
    """The same in a declaration, not checked yet: a SciPy matrix whose rows are all the axes but the last."""

    matrix: Any


def is_worth_packing(n_cells: int, n_outcomes: int, fewest_cells: int = _FEWEST_CELLS) -> bool:
    """Whether so many non-zeros are better kept alone."""
    return n_cells > fewest_cells and _CELLS_PER_OUTCOME * n_outcomes <= n_cells


def packed(cells: Cells) -> Cells:
    """An array, or cells that stand for one, in the form that suits its numbers. A user's sparse table stays so."""
    if isinstance(cells, PackedCells):
        return cells if is_worth_packing(cells.size, cells.matrix.nnz) else dense(cells)
    if isinstance(cells, np.ndarray) and is_worth_packing(cells.size, int(np.count_nonzero(cells))):
        return PackedCells.of_entries(*nonzeros(cells), cells.shape)
    return cells


def cut(cells: Cells, positions: Mapping[int, int]) -> Cells:
    """The part at a position on each of some axes. It takes time in proportion to that part."""
    if not isinstance(cells, SparseCells):
        return cells[(*(positions.get(axis, slice(None)) for axis in range(cells.ndim)), ...)]
    leading = cells.shape[:-1]
    shape = tuple(size for axis, size in enumerate(cells.shape) if axis not in positions)
    rows = np.zeros((), dtype=np.int64)
    for axis, size in enumerate(leading):
        rows = np.add.outer(rows * size, positions[axis] if axis in positions else np.arange(size))
    matrix = cells.matrix[np.ravel(rows)]
    if len(leading) not in positions:
        return packed(type(cells)(matrix, shape))
    column = matrix[:, [positions[len(leading)]]].toarray().reshape(shape)
    return SparseCells.of_entries(*nonzeros(column), shape) if math.prod(shape) > 1 else column


def content(cells: Cells) -> bytes:
    """What tells cells of one shape apart, however they are stored."""
    return b"".join(part.tobytes() for part in nonzeros(cells))

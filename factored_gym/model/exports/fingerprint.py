"""A digest of a model, however its tables are stored. Numbers count in single precision, so platforms agree."""

import hashlib
from collections.abc import Iterator

import numpy as np

from factored_gym.model.exports.equality import conditions, outline, spread
from factored_gym.model.factors import Factors, SparseCells, Table, nonzeros
from factored_gym.support.arrays import column_blocks

_HASHED_WHOLE = 1 << 24  # cells: a larger table is hashed by its non-zeros
# A table is hashed in double precision too where single is off by this share of its term's range; without a range, by
# so much that a whole number changes.
_BLURRED_SHARE, _BLURRED = 1e-3, 0.5


def digest(header: tuple[object, ...], factors: Factors) -> str:
    """A hash of the header and of all the tables but those of the start."""
    between = outline(factors)
    total = hashlib.sha256(repr(header).encode() + (repr(between).encode() if between[0] else b""))
    tables = [(label, table, _BLURRED) for label, table in conditions(factors)]
    for factor in factors.transitions + factors.rewards + factors.drawn_intermediates:
        blur = _BLURRED_SHARE * spread(factor) or _BLURRED
        tables += [("default", factor.default, blur), *((case.actions, case.table, blur) for case in factor.cases)]
    for label, table, blur in tables:
        total.update(repr((label, table.scope)).encode())
        with np.errstate(over="ignore", invalid="ignore"):
            for part in _content(table, blur):
                total.update(part)
    return total.hexdigest()


def _content(table: Table, blur: float) -> Iterator[bytes]:
    cells = table.cells
    if cells.size > _HASHED_WHOLE:
        places, numbers = nonzeros(cells)
        yield places.astype("<i8").tobytes() + numbers.astype("<f4").tobytes()
    elif isinstance(cells, SparseCells):
        for rows in column_blocks(*cells.matrix.shape):
            yield cells.matrix[rows].toarray().astype("<f4").tobytes()
    else:
        yield (cells + 0.0).astype("<f4").tobytes()
    entries = table.entries
    if (np.abs(entries - entries.astype(np.float32)) > blur).any():
        yield nonzeros(cells)[1].astype("<f8").tobytes()

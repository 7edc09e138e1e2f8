"""Writes users' tables as conjunctions, without an indicator for each of their cells."""

from collections import defaultdict
from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from factored_gym.model.expectation import Conjunction, FeatureTable
from factored_gym.model.factors import Table
from factored_gym.support.arrays import Floats

_FEW_CELLS = 16  # that are not zero. Indicators are the fastest to work with, and other tables can share them
_ROUNDING = 1e-13  # the relative error of a product of a few numbers, each computed by a user's function

Combination = dict[Conjunction, float]
"""Conjunctions and their coefficients."""


def cells_of(scope: Sequence[int], table: Any) -> list[Conjunction]:
    """The conjunctions of a table's non-zero cells, in the table's order."""
    return [tuple(sorted(zip(scope, cell, strict=True))) for cell in np.argwhere(table).tolist()]


def as_cells(table: Table) -> Combination:
    """The table as indicators."""
    return dict(zip(cells_of(table.scope, table.values), table.values[table.values != 0].tolist(), strict=True))


def as_conjunctions(tables: Sequence[Table], n_variables: int) -> tuple[list[Combination], list[FeatureTable]]:
    """Each table as a combination of conjunctions, and the feature tables that those read.

    A sparse table becomes its cells. A product, such as a monomial, gets a feature table for each variable. Any other
    table gets one of its own.
    """
    columns: dict[tuple[int, ...], dict[bytes | int, tuple[int, Floats]]] = defaultdict(dict)

    def literal(scope: tuple[int, ...], key: bytes | int, values: Floats) -> tuple[int, int]:
        column, _ = columns[scope].setdefault(key, (len(columns[scope]), values))
        return n_variables + list(columns).index(scope), column

    combinations = []
    for number, table in enumerate(tables):
        if np.count_nonzero(table.values) <= _FEW_CELLS:
            combinations.append(as_cells(table))
        elif (split := _as_product(table.values)) is None:
            combinations.append({(literal(table.scope, number, table.values),): 1.0})
        else:
            pairs = zip(table.scope, split[1], strict=True)
            literals = [literal((v,), row.round(14).tobytes(), row) for v, row in pairs if np.ptp(row)]
            combinations.append({tuple(sorted(literals)): split[0]})
    return combinations, [
        FeatureTable(scope, np.stack([values for _, values in found.values()], axis=-1), ("",) * len(found))
        for scope, found in columns.items()
    ]


def _as_product(values: Floats) -> tuple[float, list[Floats]] | None:
    """The table as an outer product: a number, and a row for each axis. None if it is no such product."""
    peak: Any = np.unravel_index(np.abs(values).argmax(), values.shape)
    rows = [values[(*peak[:axis], slice(None), *peak[axis + 1 :])] / values[peak] for axis in range(values.ndim)]
    product = values[peak] * reduce(np.multiply.outer, rows)
    return (float(values[peak]), rows) if np.allclose(product, values, rtol=_ROUNDING, atol=0) else None

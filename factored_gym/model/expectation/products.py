"""Many products of few factors each, evaluated for a whole batch at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from factored_gym.support.arrays import Floats, Ints


class Products:
    """Product k multiplies the rows `terms[k]` of a matrix; the empty product is 1.

    Terms must come in order of length. The j-th factors then belong to a contiguous tail of the
    products, and one gather serves them all.
    """

    def __init__(self, terms: Sequence[tuple[int, ...]]) -> None:
        self._count = len(terms)
        longest = len(terms[-1]) if terms else 0
        self._factors = [np.array([term[j] for term in terms if len(term) > j]) for j in range(longest)]

    def __call__(self, rows: NDArray[Any], out: NDArray[Any] | None = None) -> NDArray[Any]:
        """(rows, ...) -> (products, ...), in the same type."""
        if rows.ndim == 1 and self._factors and len(self._factors[0]) == self._count:  # one state: fewest calls
            single = rows[self._factors[0]]
            for factors in self._factors[1:]:
                single[-len(factors) :] *= rows[factors]
            return single
        products = np.empty((self._count, *rows.shape[1:]), dtype=rows.dtype) if out is None else out
        n_empty = self._count - (len(self._factors[0]) if self._factors else 0)
        products[:n_empty] = 1
        if self._factors:
            rows.take(self._factors[0], axis=0, out=products[n_empty:], mode="clip")
        for factors in self._factors[1:]:
            tail = products[-len(factors) :]
            tail *= rows.take(factors, axis=0)
        return products


class SparseProducts:
    """The same products for one state, where many rows are 0: it works out only those that have no such factor."""

    def __init__(self, terms: Sequence[tuple[int, ...]], n_rows: int, spare: int) -> None:
        """The row `spare` is one that no term reads."""
        self._factors, self._spare = np.full((max(map(len, terms)), len(terms)), spare), spare
        for number, term in enumerate(terms):
            self._factors[: len(term), number] = term
        reads = np.zeros((n_rows, -(-len(terms) // 64) * 64), dtype=bool)
        reads[self._factors, np.arange(len(terms))] = True
        self._survivors = np.packbits(~reads, axis=1).view(np.uint64)

    def __call__(self, rows: Floats) -> tuple[Ints, Floats]:
        """The numbers of the products that are not 0, and those products. The spare row is overwritten."""
        rows[self._spare] = 1
        survive = np.bitwise_and.reduce(self._survivors.compress(np.logical_not(rows), axis=0))
        kept = np.unpackbits(survive.view(np.uint8), count=self._factors.shape[1]).view(bool).nonzero()[0]
        return kept, np.multiply.reduce(rows.take(self._factors.take(kept, axis=1), mode="wrap"))

"""Many products of few factors each, evaluated for a whole batch at once."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray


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

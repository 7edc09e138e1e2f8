"""Weighted least squares on a sample of states, factored once and applied many times."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import csr_array

from factored_gym.planners.values.linear.basis import Basis
from factored_gym.planners.values.linear.samples import Samples
from factored_gym.support.arrays import Floats, Ints, column_blocks, starts_of
from factored_gym.support.memory import require_memory
from factored_gym.support.threads import map_blocks

# In units of one sample. It only makes dependent features solvable, and leaves an exact fit exact.
_LEAST_RIDGE = 1e-9
# Of a numeric feature's mean square where it is not 0. Neighbouring ramps differ by about so little, and that matters.
_NUMERIC_UNIT = 1e-4


class Regression:
    """The projection G = (Hᵀ C H + ridge)⁻¹ Hᵀ C, where C counts how often each state was sampled."""

    def __init__(self, basis: Basis, samples: Samples, ridges: Floats | float = 0.0) -> None:
        self.basis = basis
        self.counts = samples.counts
        size = len(basis.conjunctions)
        n = len(samples)
        require_memory(
            (16 if basis.feature_tables else 5) * size * n + 24 * size**2,
            f"fitting {len(basis):,} features to {n:,} states",
        )
        self.indicators = indicators_of(basis, samples)
        gram = basis.mix(basis.mix(cross_products(self.indicators, self.indicators, self.counts)).T)
        scales = np.ones(size) if basis.functions is None else basis.mixing.power(2).max(axis=1).toarray().ravel()
        if basis.feature_tables and basis.functions is None:
            scales = np.where(basis.is_numeric, units_of(self.indicators, self.counts), 1)
        ridge = np.where(scales > 0, scales, 1.0) * (_LEAST_RIDGE + ridges) + 1e-13 * gram.diagonal()
        gram[np.diag_indices_from(gram)] += ridge
        self.cholesky = cho_factor(gram, lower=True, overwrite_a=True, check_finite=False)

    def __call__(self, targets: Floats) -> Floats:
        """The weights that fit the targets: (n,) or (n, m) -> (features,) or (features, m)."""
        weighted = (targets.T * self.counts).T
        return cho_solve(self.cholesky, self.basis.mix(self.matrix @ weighted), check_finite=False)

    def predict(self, weights: Floats) -> Floats:
        """The fitted values H w, on the sample."""
        return self.matrix.T @ self.basis.coefficients(weights.T).T

    @cached_property
    def normalisers(self) -> Floats:
        """The factors that turn G into the paper's N(G): row k over its absolute sum and over ‖H‖∞."""

        def row_sums(block: slice) -> Floats:
            features = self.basis.mix(self.indicators[:, block] * self.counts[block].astype(float))
            return np.abs(inverse @ features).sum(axis=1)

        inverse = cho_solve(self.cholesky, np.eye(len(self.basis)), check_finite=False)
        sums = sum_over_blocks(row_sums, len(self.counts), len(self.indicators))
        return np.divide(1 / self.basis.norm_bound, sums, out=np.zeros_like(sums), where=sums > 0)

    @cached_property
    def matrix(self) -> csr_array | Floats:
        """The indicators as numbers; sparse unless they are few, or numeric."""
        if self.indicators.size <= 1 << 19 or self.indicators.dtype != bool:
            return self.indicators.astype(float, copy=False)
        columns = [np.flatnonzero(row).astype(np.int32) for row in self.indicators]
        starts = starts_of([len(row) for row in columns]).astype(np.int32)
        return csr_array((np.ones(starts[-1]), np.concatenate(columns), starts), shape=self.indicators.shape)


def units_of(values: Floats, counts: Ints) -> Floats:
    """What one sample is worth to each numeric feature, as 1 is to an indicator. `values` has shape (features, n)."""
    n_active = np.maximum((values != 0) @ counts, 1)
    units = _NUMERIC_UNIT * np.einsum("kn,kn,n->k", values, values, counts) / n_active
    return np.where(units > 0, units, 1)


def indicators_of(basis: Basis, samples: Samples) -> NDArray[Any]:
    """The value of each conjunction in each sampled state, shape (conjunctions, n)."""
    blocks = column_blocks(len(samples), len(basis.conjunctions), 1 << 21)
    return np.hstack([basis.indicators(samples.states[:, block]) for block in blocks])


def cross_products(left: NDArray[Any], right: NDArray[Any], counts: Ints) -> Floats:
    """left · diag(counts) · rightᵀ. For indicators, whole numbers of this size are exact in single precision."""

    kind: Any = np.float32 if left.dtype == right.dtype == bool else np.float64

    def of_block(block: slice) -> Any:
        ours = left[:, block].astype(kind, copy=False)
        weights = counts[block].astype(kind)
        repeated = np.flatnonzero(weights > 1)
        if right is left and 2 * len(repeated) < len(weights):  # the symmetric product is half the work
            return ours @ ours.T + (ours[:, repeated] * (weights[repeated] - 1)) @ ours[:, repeated].T
        return ours @ (right[:, block] * weights).T

    return sum_over_blocks(of_block, len(counts), len(left) + len(right))


def sum_over_blocks(function: Callable[[slice], Any], n_columns: int, n_rows: int) -> Floats:
    """Adds up a matrix product over blocks of states, a few at a time so that their results stay small."""
    blocks = column_blocks(n_columns, n_rows, 1 << 22)
    total = np.zeros(())
    for first in range(0, len(blocks), 4):
        for part in map_blocks(function, blocks[first : first + 4], least=2):
            total = part.astype(float) if total.ndim == 0 else np.add(total, part, out=total)
    return total

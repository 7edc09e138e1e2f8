"""The paper's projections: from values v on some states to weights w with H w ≈ v.

    from factored_gym.planners import projections
    weights = projections.max_norm(features, values)      # on plain matrices
    FVI(projection="max_norm")                            # or FVI(projection=projections.max_norm)

Value iteration converges if v -> H w never expands the max-norm distance between two value vectors.
Only the normalised linear maps ensure that. The paper claims it of the L1 and the constrained
projections too; docs/theory.md has the counter-examples.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Union

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.linalg import qr

from factored_gym.support.arrays import Floats
from factored_gym.support.checks import check_choice, check_number
from factored_gym.support.errors import InputError, PlanningError

__all__ = [
    "LinearProjection",
    "Projection",
    "constrained_least_squares",
    "constrained_max_norm",
    "l1",
    "least_squares",
    "max_norm",
    "normalize",
    "normalized",
    "normalized_map",
    "probabilistic",
]

# NumPy's default keeps noise directions of one-hot bases, and the weights then never settle.
_SINGULAR_CUTOFF = 1e-10
# HiGHS solves to 1e-7 of the largest value, so a program is trusted for values down to this share of it.
_TRUSTED_SHARE = 1e-4

Projector = Callable[[Floats], Floats]
ProjectionLike = Union[str, "Projection", Callable[[Floats, Floats], ArrayLike]]
"""A name, an object, or a function `(features, values) -> weights`."""


@dataclass(frozen=True, repr=False)
class Projection:
    """A rule that fits weights to values.

    Args:
        name: For reports.
        prepare: `(features, norm_bound) -> (values -> weights)`, called once for each sample of states.
            `features` is H, shape (states, features); `norm_bound` bounds ‖H‖∞ over all states, sampled or not.
        guarantees_convergence: Whether ‖w - w'‖∞ · norm_bound ≤ ‖v - v'‖∞ always holds.
    """

    name: str
    prepare: Callable[[Floats, float], Projector]
    guarantees_convergence: bool = False

    def __call__(self, features: ArrayLike, values: ArrayLike, norm_bound: float | None = None) -> Floats:
        """Fit weights.

        Args:
            features: H, shape (states, features).
            values: v, shape (states,).
            norm_bound: A bound on ‖H‖∞ over all states; by default that of the given rows.

        Returns:
            w, shape (features,).

        Raises:
            InputError: If the arrays are not finite, or do not fit each other.
        """
        matrix, vector = _finite(features, "features", 2), _finite(values, "values", 1)
        if len(vector) != len(matrix):
            raise InputError(f"expected one value for each of the {len(matrix)} rows of features, got {len(vector)}")
        return self.prepare(matrix, _bound(matrix, norm_bound))(vector)

    def __repr__(self) -> str:
        return f"Projection({self.name!r}, guarantees_convergence={self.guarantees_convergence})"


class LinearProjection(Projection):
    """A projection w = G v.

    Args:
        name: For reports.
        build: `(features, norm_bound) -> G`, of shape (features, states).
        guarantees_convergence: As for `Projection`.
    """

    def __init__(
        self, name: str, build: Callable[[Floats, float], Floats], guarantees_convergence: bool = False
    ) -> None:
        super().__init__(name, _Linear(build), guarantees_convergence)

    def matrix(self, features: ArrayLike, norm_bound: float | None = None) -> Floats:
        """Build G.

        Args:
            features: H, shape (states, features).
            norm_bound: A bound on ‖H‖∞ over all states; by default that of the given rows.

        Returns:
            Shape (features, states).

        Raises:
            InputError: If H is not a finite matrix.
        """
        assert isinstance(self.prepare, _Linear)
        checked = _finite(features, "features", 2)
        return self.prepare.build(checked, _bound(checked, norm_bound))


@dataclass(frozen=True)
class _Linear:
    build: Callable[[Floats, float], Floats]

    def __call__(self, features: Floats, norm_bound: float) -> Projector:
        return partial(np.matmul, self.build(features, norm_bound))


def normalize(matrix: ArrayLike, features: ArrayLike, norm_bound: float | None = None) -> Floats:
    """The paper's N(G): row k of G, divided by its absolute sum and by ‖H‖∞. Then ‖H N(G)‖∞ ≤ 1.

    Args:
        matrix: G, shape (features, states).
        features: H, shape (states, features).
        norm_bound: A bound on ‖H‖∞ over all states; by default that of the given rows.

    Returns:
        N(G), in the shape of G.

    Raises:
        InputError: If the matrices are not finite, or do not fit each other.
    """
    linear, basis = _finite(matrix, "matrix", 2), _finite(features, "features", 2)
    if linear.shape != basis.shape[::-1]:
        raise InputError(
            f"for features of shape {basis.shape} expected G of shape {basis.shape[::-1]}, got {linear.shape}"
        )
    sums = np.abs(linear).sum(axis=1, keepdims=True)
    # The row of a feature that is zero on the sample holds only rounding noise, which must not be scaled up.
    real = basis.T.any(axis=1, keepdims=True) & (sums > 0)
    return np.divide(linear, sums * _bound(basis, norm_bound), out=np.zeros_like(linear), where=real)


def normalized_map(build: Callable[[Floats], ArrayLike], name: str = "normalized_map") -> LinearProjection:
    """Normalise any linear map. The result guarantees convergence whatever the map is.

    Args:
        build: `H -> G`.
        name: For reports.

    Returns:
        The projection N(G).
    """
    return LinearProjection(name, partial(_normalized, build), guarantees_convergence=True)


def _normalized(build: Callable[[Floats], ArrayLike], features: Floats, norm_bound: float) -> Floats:
    return normalize(build(features), features, norm_bound)


def _pseudoinverse(features: Floats, norm_bound: float = 0) -> Floats:
    return np.asarray(np.linalg.pinv(features, _SINGULAR_CUTOFF), dtype=float)


def _constrained_least_squares(features: Floats, norm_bound: float) -> Projector:
    from scipy.optimize import nnls  # slow to import

    left, singular, right = np.linalg.svd(features, full_matrices=False)
    kept = singular > _SINGULAR_CUTOFF * singular[0]
    left, to_weights = left[:, kept], right[kept].T / singular[kept]
    walls = np.vstack([left, -left])

    def project(values: Floats) -> Floats:
        # In orthonormal coordinates this asks for the shortest step into a polytope, whose dual is a
        # non-negative least-squares problem (Lawson and Hanson's least-distance programming).
        scale = np.abs(values).max() or 1.0
        free = left.T @ values / scale
        excess = walls @ free - 1
        if excess.max() > 1e-12:
            system, wanted = np.vstack([-walls.T, excess]), np.eye(len(free) + 1)[-1]
            residual = system @ nnls(system, wanted, maxiter=50 * len(walls))[0] - wanted
            free = free - residual[:-1] / residual[-1]
        return to_weights @ free * scale

    return project


def _linear_program(features: Floats, norm_bound: float, *, shared_slack: bool, constrained: bool) -> Projector:
    """Minimise the slack s with |H w - v| ≤ s: one s for all states gives L∞, one each gives L1."""
    from scipy.optimize import linprog  # slow to import

    # With dependent columns the solver's choice of weights would jump about while H w stood still.
    triangle, order = qr(features, mode="r", pivoting=True)
    pivots = np.abs(triangle.diagonal())
    kept = order[: np.count_nonzero(pivots > _SINGULAR_CUTOFF * pivots[0])]
    n, basis = len(features), sparse.csr_array(features[:, kept])
    slack = sparse.csr_array(np.ones((n, 1))) if shared_slack else sparse.eye_array(n)
    rows = [[basis, -slack], [-basis, -slack]] + [[basis, None], [-basis, None]] * constrained
    matrix = sparse.block_array(rows, format="csr")
    costs = np.r_[np.zeros(len(kept)), np.ones(slack.shape[1])]

    def correction(errors: Floats, room: Floats, scale: float) -> Floats:
        # Of an error above the scale only the sign counts: the L1 fit is a kind of median.
        errors = np.clip(errors / scale, -1, 1)
        limits = np.concatenate([errors, -errors, np.minimum(room, scale / _TRUSTED_SHARE) / scale])
        result = linprog(costs, A_ub=matrix, b_ub=limits, bounds=(None, None))
        if result.status != 0:
            raise PlanningError(f"the projection's linear program failed: {result.message}")
        return result.x[: len(kept)] * scale

    def project(values: Floats) -> Floats:
        weights = np.zeros(features.shape[1])
        largest = scale = np.abs(values).max()
        finest = _finest_scale(values)
        # Beside a huge value the others are lost in the solver's tolerance, so they are fitted again at their scale.
        while scale > 0 and scale >= finest:
            fit = features @ weights
            if shared_slack and np.abs(values - fit).max() > scale:
                break
            room = np.maximum(largest - np.r_[fit, -fit], 0) if constrained else np.zeros(0)
            weights[kept] += correction(values - fit, room, scale)
            scale *= _TRUSTED_SHARE
        return weights

    return project


def _finest_scale(values: Floats) -> float:
    """The size of the values below the lowest wide gap between sizes; without such a gap, of the largest."""
    sizes = np.sort(np.abs(values[values != 0]))
    below_a_gap = sizes[:-1][sizes[:-1] < _TRUSTED_SHARE * sizes[1:]]
    return float(below_a_gap[0] if len(below_a_gap) else sizes.max(initial=0))


least_squares = LinearProjection("least_squares", _pseudoinverse)
"""H⁺: the best fit in the 2-norm. Value iteration may diverge with it."""
normalized = normalized_map(_pseudoinverse, "normalized")
"""N(H⁺), the paper's choice. It always converges, and plans poorly."""
probabilistic = normalized_map(np.transpose, "probabilistic")
"""N(Hᵀ): each weight is an average of values. It always converges."""
constrained_least_squares = Projection("constrained_least_squares", _constrained_least_squares)
"""Least squares subject to ‖H w‖∞ ≤ ‖v‖∞, which keeps the iterates bounded."""
max_norm = Projection("max_norm", partial(_linear_program, shared_slack=True, constrained=False))
"""The best fit in the max-norm, by a linear program."""
constrained_max_norm = Projection("constrained_max_norm", partial(_linear_program, shared_slack=True, constrained=True))
"""The same, subject to ‖H w‖∞ ≤ ‖v‖∞."""
l1 = Projection("l1", partial(_linear_program, shared_slack=False, constrained=False))
"""The best fit in the 1-norm, by a linear program."""

BY_NAME = {
    projection.name: projection
    for projection in (
        normalized,
        probabilistic,
        least_squares,
        constrained_least_squares,
        max_norm,
        constrained_max_norm,
        l1,
    )
}


def resolve(projection: ProjectionLike) -> Projection:
    """A projection from its name, or from a function `(features, values) -> weights`."""
    if isinstance(projection, Projection):
        return projection
    if callable(projection):
        name = getattr(projection, "__name__", "custom")
        return Projection(name, lambda features, _: lambda values: np.asarray(projection(features, values)))
    check_choice("projection", projection, ["auto", *BY_NAME])
    if projection == "auto":
        raise InputError("'auto' adapts as it iterates, so it is no single projection; name one, such as 'normalized'")
    return BY_NAME[projection]


def _finite(given: ArrayLike, name: str, dimensions: int) -> Floats:
    try:
        array = np.asarray(given, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"{name} must be an array of numbers") from None
    if array.ndim != dimensions or not array.size or not np.isfinite(array).all():
        raise InputError(f"{name} must be a non-empty, finite array with {dimensions} axes, got shape {array.shape}")
    return array


def _bound(features: Floats, norm_bound: float | None) -> float:
    actual = float(np.abs(features).sum(axis=1).max())
    return (actual or 1.0) if norm_bound is None else check_number("norm_bound", norm_bound, actual * (1 - 1e-9))

"""Fits shared weights to the differences between states that differ in one variable.

Among thousands of variables, what one of them adds to a state's value is lost in the errors of all the others. In such
a difference those errors cancel, and differences are all that the choice of an action depends on.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from factored_gym.planners.symmetry.colours import Roles
from factored_gym.planners.values.linear import Samples
from factored_gym.planners.values.linear.regression import Regression
from factored_gym.support.arrays import Floats, Ints, column_blocks
from factored_gym.support.memory import require_memory
from factored_gym.support.threads import map_blocks

if TYPE_CHECKING:
    from factored_gym.planners.symmetry.tying import TiedBasis

_BY_ROLE = 0.5  # of the changes: each role is as likely, so that the few variables that differ are seen as well
_KIND_RIDGE, _CORRECTION_RIDGE = 0.01, 1.0  # in samples: a correction must earn its place
_LEVEL_WEIGHTS = 1.0, 0.1, 0.01, 0.001  # beside 1 for the differences. Less is as good as none
_TOLERATED_LOSS = 1.12  # by this factor the error in the differences may rise, for the sake of the levels


@dataclass(frozen=True)
class Contrasts(Samples):
    """Pairs of consecutive states: one as it was given, and one with a single variable changed."""

    @classmethod
    def around(cls, roles: Roles, depth: int, states: Ints, n: int, random: np.random.Generator) -> "Contrasts":
        """Pairs made from `states`, about n states in all.

        A changed variable takes the value that it has in another of `states`, or else a near one.
        """
        n_pairs = max(n // 2, 2)
        sizes = np.array(roles.model.sizes)
        chosen = random.choice(states.shape[1], n_pairs, replace=n_pairs > states.shape[1])
        paired = states.take(np.repeat(chosen, 2), axis=1)
        columns = 1 + 2 * np.arange(n_pairs)
        variables = random.choice(len(sizes), n_pairs, p=_chances(roles.colours[depth]))
        own = paired[variables, columns].astype(np.int64)
        size = sizes[variables]
        others = states[variables, random.integers(states.shape[1], size=n_pairs)]
        goes_up = (own == 0) | ((own < size - 1) & (random.random(n_pairs) < 0.5))
        paired[variables, columns] = np.where(others == own, np.where(goes_up, own + 1, own - 1) % size, others)
        return cls(paired, np.ones(2 * n_pairs, dtype=np.int64))


def _chances(colours: list[int]) -> Floats:
    _, roles, counts = np.unique(colours, return_inverse=True, return_counts=True)
    return _BY_ROLE / (len(counts) * counts[roles]) + (1 - _BY_ROLE) / len(roles)


class ContrastRegression(Regression):
    """Least squares on each pair's difference, and with a smaller weight on its *level*: its mean.

    Where the variables are few or the features good, levels tell much. Otherwise fitting them spoils the differences.
    So they count for next to nothing until `weigh_levels_for` is called.

    Attributes:
        fits_levels: Whether the levels count for more than one variable's share of their error.
    """

    def __init__(self, basis: "TiedBasis", samples: Samples) -> None:
        def features_of(block: slice) -> Floats:
            return basis.mix(basis.indicators(samples.states[:, block]).astype(float))

        what = f"fitting {len(basis):,} shared weights to {len(samples):,} states"
        require_memory(24 * len(basis) * (len(samples) + len(basis)), what)
        self.basis = basis
        self.counts = samples.counts
        self._features = np.hstack(map_blocks(features_of, column_blocks(len(samples), len(basis.conjunctions))))
        self._means = self._features[1:].mean(axis=1)
        self._parts = _split(self._features[1:])
        self._grams = [part @ part.T for part in self._parts]
        self._ridges = np.array([_CORRECTION_RIDGE if depth else _KIND_RIDGE for depth, _ in basis.keys[1:]]) / 2
        self._weigh_levels(1 / basis.model.n_variables**2)
        self.fits_levels = False

    def weigh_levels_for(self, targets: Floats) -> None:
        """Give the levels the most weight that does little harm to the differences of such targets."""
        least = self._level_weight
        tolerated = _TOLERATED_LOSS * self.unexplained(targets)
        for weight in (weight for weight in _LEVEL_WEIGHTS if weight > least):
            self._weigh_levels(weight)
            if self.unexplained(targets) <= tolerated:
                self.fits_levels = True
                return
        self._weigh_levels(least)

    def _weigh_levels(self, weight: float) -> None:
        gram = self._grams[0] + weight * self._grams[1]
        gram[np.diag_indices_from(gram)] += self._ridges + 1e-12 * gram.diagonal()
        self.cholesky = cho_factor(gram, check_finite=False)
        self._level_weight = weight

    def __call__(self, targets: Floats) -> Floats:
        """The weights that fit the targets: (n,) -> (features,)."""
        differences, levels = (part @ given for part, given in zip(self._parts, _split(targets), strict=True))
        slopes = cho_solve(self.cholesky, differences + self._level_weight * levels, check_finite=False)
        return np.append(targets.mean() - self._means @ slopes, slopes)

    def predict(self, weights: Floats) -> Floats:
        """The fitted values H w, on the sample."""
        return weights @ self._features

    def unexplained(self, targets: Floats) -> float:
        """The size of the differences that the fit leaves, as a share of those in the targets."""
        left, given = (np.linalg.norm(_split(each)[0]) for each in (targets - self.predict(self(targets)), targets))
        return float(left / given) if given else 0.0

    @cached_property
    def normalisers(self) -> Floats:
        """The factors that turn this projection into the paper's N(G), as in `Regression.normalisers`."""
        differences, levels = (cho_solve(self.cholesky, part, check_finite=False) / 2 for part in self._parts)
        slopes = np.hstack([self._level_weight * levels + differences, self._level_weight * levels - differences])
        sums = np.abs(np.vstack([1 / len(self.counts) - self._means @ slopes, slopes])).sum(axis=1)
        return np.divide(1 / self.basis.norm_bound, sums, out=np.zeros_like(sums), where=sums > 0)


def _split(values: Floats) -> tuple[Floats, Floats]:
    """Half of each pair's difference, and its level less the mean of all. The pairs lie along the last axis."""
    first, second = values[..., ::2], values[..., 1::2]
    return (first - second) / 2, (first + second) / 2 - values.mean(axis=-1, keepdims=True)

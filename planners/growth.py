"""Grows a basis by the conjunctions that best explain what it cannot yet fit."""

from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from factored_gym.arrays import Floats, column_blocks
from factored_gym.memory import require_memory
from factored_gym.planners.basis import Basis, Conjunction
from factored_gym.planners.regression import Regression, cross_products, indicators_of, sum_over_blocks
from factored_gym.planners.samples import Samples

_SHORTLIST_PER_PLACE = 4
# A new feature must remove so many times the residual's mean square; one that fits noise removes about 1.
_SIGNIFICANCE = 12.0


def grow(basis: Basis, samples: Samples, targets: Floats, most: int, negligible: float) -> Basis:
    """The basis with up to `most` more features.

    `targets` (n, m) are backed-up values; what the basis leaves of them is the Bellman residual. Every
    conjunction is tried with one more condition. A quick score shortlists these, and forward selection
    then takes one at a time, each for what it adds to all that are already in.
    """
    regression = Regression(basis, samples)
    residuals = targets - regression.predict(regression(targets))
    mean_square = float(samples.counts @ (residuals**2).sum(axis=1)) / samples.counts.sum()
    if mean_square <= negligible**2:
        return basis
    residuals /= mean_square**0.5
    shortlist = Basis(basis.model, _shortlist(regression, samples, residuals, _SHORTLIST_PER_PLACE * most))
    indicators = indicators_of(shortlist, samples)
    overlap = cross_products(regression.indicators, indicators, samples.counts)
    overlap = solve_triangular(regression.cholesky[0], overlap, lower=True, check_finite=False)
    gram = cross_products(indicators, indicators, samples.counts) - overlap.T @ overlap
    weighted = residuals * samples.counts[:, None]
    blocks = column_blocks(len(samples), len(indicators))
    correlations = sum(indicators[:, block].astype(float) @ weighted[block] for block in blocks)
    chosen = _forward_selection(gram, np.asarray(correlations), most, 1.0 if samples.complete else _SIGNIFICANCE)
    if not chosen:
        return basis
    return Basis(basis.model, basis._conjunctions + [shortlist._conjunctions[k] for k in chosen])


def _shortlist(regression: Regression, samples: Samples, residuals: Floats, length: int) -> list[Conjunction]:
    """Scores each extension by how well it splits the residual among the states of its conjunction."""
    basis, sizes = regression.basis, regression.basis.model.sizes
    # A binary variable's two values split alike, so one of them is enough.
    literals = [(variable, value) for variable, size in enumerate(sizes) for value in range(size <= 2, size)]
    if not literals:
        return []
    variables, values = np.array(literals).T
    columns = np.column_stack([np.ones(len(samples)), residuals]).T * samples.counts

    def block_sums(block: slice) -> Any:
        holds = samples.states[variables, block] == values[:, None]
        weighted = (columns[:, None, block].astype(np.float32) * holds).reshape(-1, holds.shape[1])
        return weighted @ regression.indicators[:, block].astype(np.float32).T

    require_memory(48 * len(columns) * len(literals) * len(basis), "growing the basis", "Pass grow=False.")
    sums = sum_over_blocks(block_sums, len(samples), len(basis) + len(literals) * len(columns))
    sums = sums.reshape(len(columns), len(literals), len(basis))
    parents = np.maximum(regression._matrix @ samples.counts, 1)
    inside, share = sums[0], sums[0] / parents
    scores = (sums[1:] ** 2).sum(axis=0) / (inside * (1 - share) + 1)
    scores[(inside == 0) | (share == 1)] = 0

    known, shortlist = set(basis._conjunctions), dict[Conjunction, None]()
    for place in np.argsort(-scores, axis=None)[: 4 * length]:
        literal, parent = divmod(int(place), len(basis))
        if len(shortlist) == length or scores[literal, parent] == 0:
            break
        variable, value = literals[literal]
        key = tuple(sorted([*basis._conjunctions[parent], (variable, value)]))
        # Of two features with the same span, the rarer makes for sparser matrices.
        rarer = 1 - value if sizes[variable] == 2 and share[literal, parent] > 0.5 else value
        conjunction = tuple(sorted([*basis._conjunctions[parent], (variable, rarer)]))
        if key not in known and conjunction not in known:
            shortlist[conjunction] = None
    return list(shortlist)


def _forward_selection(gram: Floats, correlations: Floats, most: int, threshold: float) -> list[int]:
    """A Cholesky factorisation that pivots on the candidate which removes the most squared residual."""
    novelty, rows, chosen = gram.diagonal().copy(), np.zeros((most, len(gram))), []
    for count in range(most):
        gains = np.where(novelty > 0.2, (correlations**2).sum(axis=1) / np.maximum(novelty, 0.2), 0)
        best = int(gains.argmax())
        if gains[best] < threshold:
            break
        chosen.append(best)
        rows[count] = (gram[best] - rows[:count, best] @ rows[:count]) / novelty[best] ** 0.5
        correlations = correlations - np.outer(rows[count], correlations[best] / novelty[best] ** 0.5)
        novelty = novelty - rows[count] ** 2
    return chosen

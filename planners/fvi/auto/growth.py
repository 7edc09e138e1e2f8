"""Grows a basis by the conjunctions that best explain what it cannot yet fit."""

from functools import cache, partial
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from factored_gym.model.expectation import Conjunction
from factored_gym.planners.fvi.auto.fitting import regression_on
from factored_gym.planners.fvi.auto.methods.arrivals import without_arrivals
from factored_gym.planners.fvi.auto.sampling import Sampler
from factored_gym.planners.fvi.auto.settings import Settings
from factored_gym.planners.fvi.auto.tuning import TUNING
from factored_gym.planners.values.linear import Basis, LinearValue, Samples, make_basis
from factored_gym.planners.values.linear.regression import (
    Regression,
    cross_products,
    indicators_of,
    sum_over_blocks,
    units_of,
)
from factored_gym.support.arrays import Floats, column_blocks
from factored_gym.support.memory import require_memory
from factored_gym.support.threads import map_blocks


def first_basis(basis: Basis, sampler: Sampler, settings: Settings) -> Basis:
    """The automatic basis, cut to what the first sample shows; growth brings back what turns up later.

    A model that is hard to reach has faint values, so it gets a table if that fits.
    """
    if not settings.chooses_basis:
        return basis
    if sampler.is_hard_to_reach and basis.model.n_states <= settings.max_features:
        sampler.take_all_states()
        return make_basis(basis.model, "full")
    basis = without_arrivals(basis)
    is_seen = np.asarray(indicators_of(basis, sampler.first()).any(axis=1))
    if is_seen.all():
        return basis
    pairs = zip(basis.conjunctions, is_seen, strict=True)
    return Basis(basis.model, [conjunction for conjunction, seen in pairs if seen or len(conjunction) < 2])


def grow(basis: Basis, samples: Samples, value: LinearValue, max_features: int, negligible: float) -> Basis:
    """The basis with the features added that best explain what it cannot fit of the backups of `value`.

    Every conjunction is tried with one more condition. A quick score shortlists these, and forward selection
    then takes one at a time, each for what it adds to all that are already in.
    """
    most = min(max(TUNING.least_growth, int(TUNING.growth_share * len(basis))), max_features - len(basis))
    if most <= 0:
        return basis
    targets, regression = _backups(value, samples), regression_on(basis, samples)
    residuals = targets - regression.predict(regression(targets))
    mean_square = float(samples.counts @ (residuals**2).sum(axis=1)) / samples.counts.sum()
    if mean_square <= negligible**2:
        return basis
    residuals /= mean_square**0.5
    shortlist = basis.with_conjunctions(_shortlist(regression, samples, residuals, TUNING.shortlist_per_feature * most))
    indicators = indicators_of(shortlist, samples)
    overlap = cross_products(regression.indicators, indicators, samples.counts)
    overlap = solve_triangular(regression.cholesky[0], overlap, lower=True, check_finite=False)
    gram = cross_products(indicators, indicators, samples.counts) - overlap.T @ overlap
    weighted = residuals * samples.counts[:, None]
    blocks = column_blocks(len(samples), len(indicators))
    correlations = sum(indicators[:, block].astype(float) @ weighted[block] for block in blocks)
    correlations = np.asarray(correlations)
    if basis.feature_tables:
        units = np.where(shortlist.is_numeric, units_of(indicators, samples.counts), 1) ** 0.5
        gram, correlations = gram / np.outer(units, units), correlations / units[:, None]
    chosen = _forward_selection(gram, correlations, most, 1.0 if samples.complete else TUNING.significance)
    if not chosen:
        return basis
    return basis.with_conjunctions(basis.conjunctions + [shortlist.conjunctions[k] for k in chosen])


def _backups(value: LinearValue, samples: Samples) -> Floats:
    """Backed-up values, shape (n, steps): with a horizon, for the first step and a late one."""
    lookahead, late = value.basis.lookahead, int(TUNING.late_step * (value.model.horizon or 1) + 1e-9)
    weighings = {t: lookahead.weigh(value.following(t)) for t in sorted({0, late})}

    def of_block(block: slice) -> Floats:
        expand = cache(partial(lookahead.expand, samples.states[:, block]))
        step_class = value.model.network.step_class
        return np.transpose([lookahead.best_q(expand(step_class(t)), weighing) for t, weighing in weighings.items()])

    return np.vstack(map_blocks(of_block, lookahead.blocks(len(samples))))


def _literals(basis: Basis) -> list[Conjunction]:
    """What a conjunction may be extended by. A variable that has ramps gets no indicators."""
    sizes, feature_tables = basis.model.sizes, dict(enumerate(basis.feature_tables, basis.model.n_variables))
    ramps = {
        source: feature_table for source, feature_table in feature_tables.items() if feature_table.increments is None
    }
    ramped = {variable for feature_table in ramps.values() for variable in feature_table.scope}
    # A binary variable's two values split alike, so one of them is enough.
    plain = [((v, value),) for v, size in enumerate(sizes) if v not in ramped for value in range(size <= 2, size)]
    return [
        *plain,
        *(((source, k),) for source, feature_table in ramps.items() for k in range(len(feature_table.labels))),
    ]


def _split_scores(
    regression: Regression, literals: Basis, samples: Samples, residuals: Floats
) -> tuple[Floats, Floats]:
    """How well each literal splits the residual among the states of each conjunction, and its mean among them."""
    basis, n_literals = regression.basis, len(literals) - 1
    kind: Any = np.float64 if basis.feature_tables else np.float32
    weights = samples.counts.astype(kind)
    columns = residuals.T.astype(kind) * weights

    def block_sums(block: slice) -> Floats:
        values, parents = (
            literals.indicators(samples.states[:, block])[1:],
            regression.indicators[:, block].astype(kind),
        )
        correlations = (columns[:, None, block] * values).reshape(-1, values.shape[1]) @ parents.T
        weighted, squares = weights[block] * values, parents**2 if basis.feature_tables else parents
        means = weighted @ squares.T
        return np.vstack([means, (weighted * values) @ squares.T if basis.feature_tables else means, correlations])

    require_memory(48 * (len(columns) + 2) * n_literals * len(basis), "growing the basis", "Pass grow=False.")
    sums = sum_over_blocks(block_sums, len(samples), len(basis) + n_literals * (len(columns) + 1))
    inside, squares, *correlations = sums.reshape(-1, n_literals, len(basis))
    matrix = regression.matrix**2 if basis.feature_tables else regression.matrix
    share = inside / np.maximum(matrix @ samples.counts, 1e-300)
    novelty = squares - inside * share
    scores = np.square(correlations).sum(axis=0) / (np.maximum(novelty, 0) + 1)
    scores[novelty <= 1e-9 * squares] = 0
    return scores, share


def _shortlist(regression: Regression, samples: Samples, residuals: Floats, length: int) -> list[Conjunction]:
    """The extensions with the best scores."""
    basis, sizes = regression.basis, regression.basis.model.sizes
    literals = basis.with_conjunctions(_literals(basis))
    if len(literals) == 1:
        return []
    scores, share = _split_scores(regression, literals, samples, residuals)
    sums = {
        source
        for source, feature_table in enumerate(basis.feature_tables, len(sizes))
        if feature_table.increments is not None
    }
    for parent, conjunction in enumerate(basis.conjunctions if basis.feature_tables else []):
        is_alone, sources = not sums.isdisjoint(dict(conjunction)), dict(conjunction)
        scores[[is_alone or cell[0][0] in sources for cell in literals.conjunctions[1:]], parent] = 0

    known, shortlist = set(basis.conjunctions), dict[Conjunction, None]()
    for place in np.argsort(-scores, axis=None)[: TUNING.ranked_per_shortlisted * length]:
        literal, parent = divmod(int(place), len(basis))
        if len(shortlist) == length or scores[literal, parent] == 0:
            break
        ((source, value),) = literals.conjunctions[1 + literal]
        key = tuple(sorted([*basis.conjunctions[parent], (source, value)]))
        # Of two features with the same span, the rarer makes for sparser matrices.
        is_common = source < len(sizes) and sizes[source] == 2 and share[literal, parent] > 0.5
        conjunction = tuple(sorted([*basis.conjunctions[parent], (source, 1 - value if is_common else value)]))
        read, lookahead = basis.variables_of(conjunction), basis.lookahead
        is_new = key not in known and conjunction not in known and len(set(read)) == len(read)
        if is_new and lookahead.options.stays_cheap(lookahead.expectation.ancestors(conjunction)):
            shortlist[conjunction] = None
    return list(shortlist)


def _forward_selection(gram: Floats, correlations: Floats, most: int, threshold: float) -> list[int]:
    """A Cholesky factorisation that pivots on the candidate which removes the most squared residual."""
    novelty, rows, chosen = gram.diagonal().copy(), np.zeros((most, len(gram))), []
    for count in range(most):
        gains = (correlations**2).sum(axis=1) / np.where(novelty > TUNING.least_novelty, novelty, np.inf)
        best = int(gains.argmax())
        if gains[best] < threshold:
            break
        chosen.append(best)
        rows[count] = (gram[best] - rows[:count, best] @ rows[:count]) / novelty[best] ** 0.5
        correlations = correlations - np.outer(rows[count], correlations[best] / novelty[best] ** 0.5)
        novelty = novelty - rows[count] ** 2
    return chosen

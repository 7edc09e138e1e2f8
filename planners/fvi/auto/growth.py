"""Grows a basis by the conjunctions that best explain what it cannot yet fit."""

from functools import cache, partial

import numpy as np
from scipy.linalg import solve_triangular

from factored_gym.model.expectation import Conjunction
from factored_gym.planners.fvi.auto.arrivals import averaged_by, without_arrivals
from factored_gym.planners.fvi.auto.fitting import regression_on
from factored_gym.planners.fvi.auto.sampling import Sampler
from factored_gym.planners.fvi.auto.settings import Settings
from factored_gym.planners.fvi.auto.tuning import TUNING
from factored_gym.planners.linear import Basis, LinearValue, Samples, make_basis
from factored_gym.planners.linear.regression import Regression, cross_products, indicators_of, sum_over_blocks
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
    if most <= 0 or averaged_by(basis):  # its residuals would follow the arrivals, and so would the new features
        return basis
    targets, regression = _backups(value, samples), regression_on(basis, samples)
    residuals = targets - regression.predict(regression(targets))
    mean_square = float(samples.counts @ (residuals**2).sum(axis=1)) / samples.counts.sum()
    if mean_square <= negligible**2:
        return basis
    residuals /= mean_square**0.5
    shortlist = Basis(basis.model, _shortlist(regression, samples, residuals, TUNING.shortlist_per_feature * most))
    indicators = indicators_of(shortlist, samples)
    overlap = cross_products(regression.indicators, indicators, samples.counts)
    overlap = solve_triangular(regression.cholesky[0], overlap, lower=True, check_finite=False)
    gram = cross_products(indicators, indicators, samples.counts) - overlap.T @ overlap
    weighted = residuals * samples.counts[:, None]
    blocks = column_blocks(len(samples), len(indicators))
    correlations = sum(indicators[:, block].astype(float) @ weighted[block] for block in blocks)
    chosen = _forward_selection(gram, np.asarray(correlations), most, 1.0 if samples.complete else TUNING.significance)
    if not chosen:
        return basis
    return Basis(basis.model, basis.conjunctions + [shortlist.conjunctions[k] for k in chosen])


def _backups(value: LinearValue, samples: Samples) -> Floats:
    """Backed-up values, shape (n, steps): with a horizon, for the first step and a late one."""
    lookahead, late = value.basis.lookahead, int(TUNING.late_step * (value.model.horizon or 1) + 1e-9)
    weighings = {t: lookahead.weigh(value.following(t)) for t in sorted({0, late})}

    def of_block(block: slice) -> Floats:
        expand = cache(partial(lookahead.expand, samples.states[:, block]))
        step_class = value.model.network.step_class
        return np.transpose([lookahead.best_q(expand(step_class(t)), weighing) for t, weighing in weighings.items()])

    return np.vstack(map_blocks(of_block, lookahead.blocks(len(samples))))


def _shortlist(regression: Regression, samples: Samples, residuals: Floats, length: int) -> list[Conjunction]:
    """Scores each extension by how well it splits the residual among the states of its conjunction."""
    basis, sizes = regression.basis, regression.basis.model.sizes
    # A binary variable's two values split alike, so one of them is enough.
    literals = [(variable, value) for variable, size in enumerate(sizes) for value in range(size <= 2, size)]
    if not literals:
        return []
    variables, values = np.array(literals).T
    columns = np.column_stack([np.ones(len(samples)), residuals]).T * samples.counts

    def block_sums(block: slice) -> Floats:
        holds = samples.states[variables, block] == values[:, None]
        weighted = (columns[:, None, block].astype(np.float32) * holds).reshape(-1, holds.shape[1])
        return weighted @ regression.indicators[:, block].astype(np.float32).T

    require_memory(48 * len(columns) * len(literals) * len(basis), "growing the basis", "Pass grow=False.")
    sums = sum_over_blocks(block_sums, len(samples), len(basis) + len(literals) * len(columns))
    sums = sums.reshape(len(columns), len(literals), len(basis))
    parents = np.maximum(regression.matrix @ samples.counts, 1)
    inside, share = sums[0], sums[0] / parents
    scores = (sums[1:] ** 2).sum(axis=0) / (inside * (1 - share) + 1)
    scores[(inside == 0) | (share == 1)] = 0

    known, shortlist = set(basis.conjunctions), dict[Conjunction, None]()
    for place in np.argsort(-scores, axis=None)[: TUNING.ranked_per_shortlisted * length]:
        literal, parent = divmod(int(place), len(basis))
        if len(shortlist) == length or scores[literal, parent] == 0:
            break
        variable, value = literals[literal]
        key = tuple(sorted([*basis.conjunctions[parent], (variable, value)]))
        # Of two features with the same span, the rarer makes for sparser matrices.
        rarer = 1 - value if sizes[variable] == 2 and share[literal, parent] > 0.5 else value
        conjunction = tuple(sorted([*basis.conjunctions[parent], (variable, rarer)]))
        is_new = key not in known and conjunction not in known
        if is_new and basis.lookahead.options.stays_cheap(basis.lookahead.expectation.ancestors(conjunction)):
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

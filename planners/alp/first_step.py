"""One exact backup at the start: if V ≥ V*, then  max_a Q(x, a) ≥ V*(x)  too, and it is less than V(x).

The gain is large where the start is unlike later states. A program over few features lets a first step that has nothing
to repair pass its action on to a later one, and this does not.
"""

import numpy as np
from scipy import sparse

from factored_gym.model.expectation import Outcomes
from factored_gym.planners.elimination.bellman_factors import is_exact
from factored_gym.planners.lookahead import LinearLookahead
from factored_gym.planners.values.linear import Basis, LinearValue
from factored_gym.support.arrays import Floats

_MOST_STARTS, _MOST_CELLS = 64, 1 << 20  # each start and choice is a dense row of the program


def can_back_up(basis: Basis) -> bool:
    """Whether the start states and the actions are few enough."""
    lookahead, n_starts = basis.lookahead, Outcomes(basis.model.network).n_starts()
    is_small = n_starts <= _MOST_STARTS and n_starts * lookahead.n_choices * len(basis.conjunctions) <= _MOST_CELLS
    return is_small and lookahead.decision is None and is_exact(lookahead)


def backed_up(value: LinearValue) -> float:
    """The mean over the start states of their best Q-value."""
    return Outcomes(value.model.network).mean_at_start(lambda states: LinearLookahead(value).greedy(states, 0)[1])


def first_step_rows(basis: Basis) -> tuple[sparse.csr_array, sparse.csr_array, Floats, Floats]:
    """A, B and b of  A w + B z ≤ b,  which say that each z is at least its start's Q-values; and the z's chances.

    w are the conjunctions' coefficients. So that the rows stay sparse, the first z of each start is Q under the default
    tables, the second is the most that a choice adds to that, and they count alike.
    """
    model = basis.model
    states, chances = Outcomes(model.network).starts()
    moving = ~model.network.is_final(states, 0)
    expansion, expectation = basis.lookahead.expand(states[:, moving].astype(np.int64), 0), basis.lookahead.expectation
    rows, owners, limits, variants = [], [], [], expectation.choice_variants
    for start in range(np.count_nonzero(moving)):
        parts = (
            expansion.changes[variants, start],
            expectation.variant_conjunctions[variants],
            expectation.choice_starts,
        )
        changes = sparse.csr_array(parts, shape=(basis.lookahead.n_choices, len(basis.conjunctions)))
        legal = np.flatnonzero(expansion.gains[:, start] > -np.inf)
        rows += [sparse.csr_array(expansion.expected[None, :, start]), changes[legal]]
        owners += [2 * start, *[2 * start + 1] * len(legal)]
        limits += [-expansion.reward[start], *-expansion.gains[legal, start]]
    weights = model.discount * sparse.vstack([sparse.csr_array((0, len(basis.conjunctions))), *rows], format="csr")
    minus_z = -sparse.eye_array(2 * np.count_nonzero(moving) or 1, format="csr")[owners]
    return weights, minus_z, np.array(limits), chances[moving].repeat(2) if owners else np.zeros(1)

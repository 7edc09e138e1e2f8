"""A policy that heads for the best states by the likeliest path.

Backups and better policies both spread the news of a distant reward by one step at a time. A search for shortest
paths spreads it at once.
"""

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from factored_gym.planners.exact.backups import Chances, choices_that_reach
from factored_gym.planners.exact.equations import PolicyEquations
from factored_gym.planners.exact.state_spaces import StateSpace
from factored_gym.support.arrays import Floats, Ints
from factored_gym.support.memory import get_memory_limit

_BYTES_AN_EDGE = 64
_STEP_LENGTH = 1e-6  # so that of two certain paths the shorter is taken


def seeking_choices(space: StateSpace, equations: PolicyEquations, values: Floats, otherwise: Chances) -> Ints | None:
    """A choice for each state, and `otherwise` where no path leads to the highest value. None if paths are too many."""
    step, lengths = _STEP_LENGTH - np.log(space.model.discount), list[sparse.csr_array]()
    likeliest = sparse.csr_array((space.n, space.n))
    room = get_memory_limit() / _BYTES_AN_EDGE - space.n * len(space.model.network.choices)
    if room < 0:
        return None
    for choice, is_legal in enumerate(choices_that_reach(space, values, np.full(space.n, np.finfo(float).min))):
        matrix = equations.matrix(np.full(space.n, choice), is_legal)
        if matrix is None or (room := room - matrix.nnz) < 0:
            return None
        matrix.eliminate_zeros()
        likeliest = likeliest.maximum(matrix)
        lengths.append(matrix)
    for matrix in (likeliest, *lengths):
        matrix.data = step - np.log(np.minimum(matrix.data, 1))
    is_best = values == values.max()
    distances = csgraph.dijkstra(likeliest.T, indices=np.flatnonzero(is_best), min_only=True)
    choices, shortest = otherwise.astype(np.int64), np.where(is_best, 0, np.inf)
    for choice, matrix in enumerate(lengths):
        rows = np.flatnonzero(np.diff(matrix.indptr))
        through = np.minimum.reduceat(matrix.data + distances[matrix.indices], matrix.indptr[rows])
        is_shorter = through < shortest[rows]
        choices[rows[is_shorter]], shortest[rows[is_shorter]] = choice, through[is_shorter]
    return choices

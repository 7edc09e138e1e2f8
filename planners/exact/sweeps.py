"""The iteration that both undiscounted criteria share. Each brings its own test of when to stop.

Those tests hold for any values, however they were found. So nothing here needs a policy to end, or to have one
recurrent class.
"""

from collections.abc import Iterator

import numpy as np
from scipy import sparse
from scipy.sparse import linalg

from factored_gym.model.enumeration import keys_of
from factored_gym.model.expectation import Outcomes
from factored_gym.planners.exact.backups import (
    ROUNDING,
    Chances,
    Effort,
    Unpaid,
    backup,
    greedy_choices,
    policy_backup,
)
from factored_gym.planners.exact.state_spaces import StateSpace
from factored_gym.support.arrays import Bools, Floats
from factored_gym.support.errors import MemoryLimitError

MOST_FACTORED_STATES = 4096
"""Up to here a policy's equations are factored, in a few seconds even if the factors fill in completely."""

_MOST_FACTORED_OUTCOMES = 2_000_000  # about 150 MB while they are listed. A denser chain mixes fast, which suits GMRES
_MOST_BACKUPS = 100_000  # enough for a chain that takes a few thousand steps to end, or to forget its start
_MOST_POLICIES = 200  # policy iteration that has not settled by then goes on as value iteration
_STEP = 0.8  # of the change. Less than all of it, or the values of a periodic chain would swing for ever
_GMRES = {"rtol": 1e-6, "restart": 40, "maxiter": 10}  # a rough solution will do: the next step refines it
_ORDINARY = 1e4  # times the reward's scale. The rounding of values up to this size may spread to any state

# A policy's equations are solved as if episodes ended with this chance, so that those of any policy have a solution.
# Only a correction is solved for, so the next steps remove the bias. Under the average criterion the values of classes
# with different gains drift apart by its inverse, which must leave digits for the gains.
_LEAK = {"discounted": 1e-10, "average": 1e-6}


def sweeps(
    space: StateSpace, chances: Chances | None, values: Floats, moving: Bools, effort: Effort
) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Yields ever better values V, each with its change T V - V and the rounding of that.

    T is the backup of the policy `chances`, or the greedy one. States that are not `moving` stay at 0.
    """
    is_relative = space.model.criterion == "average"
    ordinary = _ORDINARY * space.model.network.reward_scale
    policy = chances
    for iteration in range(effort.max_iterations or _MOST_BACKUPS):
        backed_up = backup(space, values, chances)
        change = np.where(moving, backed_up - values, 0)
        sizes = np.maximum(np.abs(values), np.abs(backed_up))
        noise = 2 * ROUNDING * np.maximum(sizes, min(sizes.max(), ordinary))
        effort.bar.update()
        yield values, change, noise
        by_policy = effort.by_policies and iteration < _MOST_POLICIES
        if by_policy and chances is None:
            policy = _improved(space, policy, values, change, noise)
            change = np.where(moving, policy_backup(space, values, policy) - values, 0)
        if is_relative:
            change = change - change[values.argmax()]
        if by_policy and policy is not None:
            # The rounding of a huge value would swamp the others' corrections.
            change[(sizes > ordinary) & (np.abs(change) <= noise)] = 0
            values = values + _summed_along(space, policy, change, moving)
        else:
            values = values + _STEP * change
        if is_relative:
            values -= values.max()


def _improved(space: StateSpace, policy: Chances | None, values: Floats, change: Floats, noise: Floats) -> Chances:
    """Switches only for a real gain. A cycle that earns nothing ties with the policy, and must not be drifted into."""
    best, greedy = greedy_choices(space, values)
    if policy is None:
        return greedy
    gains = best - policy_backup(space, values, policy)
    if space.model.criterion != "average":
        gains = np.minimum(gains, np.abs(change))
    return np.where(gains > noise, greedy, policy)


def _summed_along(space: StateSpace, chances: Chances, change: Floats, moving: Bools) -> Floats:
    """Σ_t Pᵗ change, for the policy's matrix P: what takes the values to those of the policy."""
    kept = 1 - _LEAK[space.model.criterion]
    matrix = _transition_matrix(space, chances, moving)
    if matrix is not None:
        return moving * linalg.splu((sparse.eye_array(space.n) - kept * matrix).tocsc()).solve(change)
    unpaid, unit = Unpaid(space), np.abs(change).max() or 1.0
    equations = linalg.LinearOperator(
        (space.n, space.n), lambda sums: sums - kept * moving * policy_backup(unpaid, sums, chances), dtype=float
    )
    return moving * unit * linalg.gmres(equations, change / unit, **_GMRES)[0]


def _transition_matrix(space: StateSpace, chances: Chances, moving: Bools) -> sparse.csr_array | None:
    """Shape (n, n), unless it is too large to factor."""
    if space.n > MOST_FACTORED_STATES:
        return None
    network, states = space.model.network, space.states(slice(0, space.n))
    if chances.ndim == 1:
        chances = np.equal.outer(np.arange(len(network.choices)), chances).astype(float)
    choices, rows = np.nonzero(chances * moving)
    shares = chances[choices, rows]
    try:
        moves = states[:, rows], network.choices[choices]
        sources, following, probabilities = Outcomes(network).expand(*moves, most=_MOST_FACTORED_OUTCOMES)
    except MemoryLimitError:
        return None
    keys = keys_of(states)
    order = np.argsort(keys)
    columns = order[np.searchsorted(keys[order], keys_of(following))]
    return sparse.csr_array((shares[sources] * probabilities, (rows[sources], columns)), shape=(space.n, space.n))

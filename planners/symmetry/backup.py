"""The Bellman backup for shared weights, which keeps a few numbers for each state however large the model is."""

from dataclasses import dataclass, field

import numpy as np

from factored_gym.planners.symmetry.tying import TiedBasis
from factored_gym.support.arrays import Floats, Ints
from factored_gym.support.deadline import check_time
from factored_gym.support.threads import map_blocks


@dataclass
class _Shortlist:
    """The actions that have been best in each state under some weights. A row is the reward, then γ Bᵃ."""

    rows: list[Floats] = field(default_factory=list)
    shape: Floats = field(default_factory=lambda: np.zeros(0))
    """The coefficients under which the last was chosen."""


class TiedBackup:
    """A backup that maximises over shortlisted actions.

    All actions are searched whenever the weights have moved by the share `action_refresh_threshold`.
    """

    def __init__(self, basis: TiedBasis, states: Ints, action_refresh_threshold: float) -> None:
        self._basis = basis
        self._states = states
        self._action_refresh_threshold = action_refresh_threshold
        self._shortlists: dict[int, _Shortlist] = {}
        self.cost = states.shape[1] * len(basis)
        self.n_expanded = 0

    def __call__(self, weights: Floats, t: int = 0) -> Floats:
        """The backed-up value of each sampled state at step t, shape (n,)."""
        check_time()
        step = self._basis.model.network.step_class(t)
        coefficients = self._basis.coefficients(weights)
        shortlist = self._shortlists.setdefault(step, _Shortlist())
        shape = coefficients[1:] / (np.linalg.norm(coefficients[1:]) or 1)
        if not shortlist.rows or np.linalg.norm(shape - shortlist.shape) > self._action_refresh_threshold:
            shortlist.rows.append(self._best_rows(coefficients, weights, step))
            shortlist.shape = shape
        return np.max([rows[0] + weights @ rows[1:] for rows in shortlist.rows], axis=0)

    def _best_rows(self, coefficients: Floats, weights: Floats, t: int) -> Floats:
        basis = self._basis
        lookahead = self._basis.lookahead
        weighing = lookahead.weigh(coefficients)

        def of_block(block: slice) -> Floats:
            expansion = lookahead.expand(self._states[:, block], t)
            actions, q = lookahead.q(expansion, weighing).greedy(0)
            expected = lookahead.expectation.under(actions, expansion.expected, expansion.changes)
            following = basis.model.discount * basis.mix(expected)
            following[:, expansion.ended] = 0
            return np.vstack([q - weights @ following, following])

        self.n_expanded += self._states.shape[1]
        return np.hstack(map_blocks(of_block, lookahead.blocks(self._states.shape[1])))

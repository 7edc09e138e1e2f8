"""The Bellman backup on a fixed sample of states: w -> max_a (rᵃ + γ Bᵃ w)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from factored_gym.arrays import Floats, Ints, expand_runs
from factored_gym.memory import require_memory
from factored_gym.planners.basis import Basis
from factored_gym.planners.lookahead import Expansion, Lookahead
from factored_gym.planners.threads import map_blocks

# Below this share of non-zero entries, sparse products are faster and smaller.
_SPARSE_BELOW = 0.15


class SampledBackup:
    """Backprojects the basis once; each call then costs one pass over the stored numbers."""

    def __init__(self, basis: Basis, states: Ints) -> None:
        self._basis, self._lookahead = basis, basis._lookahead
        lookahead, n = self._lookahead, states.shape[1]
        probe = lookahead.expand(states[:, :: max(1, n // 32)])
        size = probe.expected.size + len(lookahead.entry_terms) * len(probe.reward)
        filled = np.count_nonzero(probe.expected) + np.count_nonzero(probe.changes, axis=1)[lookahead.entry_terms].sum()
        is_sparse = filled < _SPARSE_BELOW * size
        per_state = filled / len(probe.reward) + len(lookahead.actions)
        require_memory(
            int(n * (12 * per_state if is_sparse else 8 * lookahead.height)),
            f"backprojecting {len(basis):,} features on {n:,} states",
            "Lower n_samples or max_features.",
        )
        self.cost = n * (per_state if is_sparse else (lookahead.height + len(lookahead.entry_terms)) / 2)
        """About the number of multiplications in one call."""
        blocks = lookahead.blocks(n)
        self._parts: Sequence[Expansion | _SparseExpansion]
        if is_sparse:
            self._parts = map_blocks(
                lambda own: _SparseExpansion.of(lookahead, lookahead.expand(states[:, own])), blocks
            )
        else:
            # One allocation gets huge pages; touching as much memory in small pieces is several times slower.
            store = np.empty((n, lookahead.height))
            self._parts = map_blocks(lambda own: lookahead.expand(states[:, own], out=store[own]), blocks)

    def __call__(self, weights: Floats) -> Floats:
        """The backed-up value of each sampled state, shape (n,)."""
        weighed = self._lookahead.weigh(self._basis._coefficients(weights))

        def back_up(part: Expansion | _SparseExpansion) -> Floats:
            if isinstance(part, Expansion):
                return self._lookahead.best_q(part, weighed)
            return part.backup(weighed[0])

        threads_pay = self.cost > 2e6
        return np.concatenate(map_blocks(back_up, self._parts) if threads_pay else list(map(back_up, self._parts)))


@dataclass(frozen=True)
class _SparseExpansion:
    """An expansion as one sparse matrix, for models whose next values are mostly certain."""

    matrix: csr_array  # ((1 + choices) · n, conjunctions): the default, then each choice's change
    rewards: Floats  # (1 + choices, n), likewise
    ended: Ints

    @classmethod
    def of(cls, lookahead: Lookahead, expansion: Expansion) -> "_SparseExpansion":
        n_conjunctions, n = expansion.expected.shape
        defaults, changes = np.flatnonzero(expansion.expected != 0), np.flatnonzero(expansion.changes != 0)
        term_starts = np.searchsorted(changes, n * np.arange(len(expansion.changes) + 1))
        entries, places = expand_runs(term_starts, lookahead.entry_terms)
        changes = changes[places]
        choices = np.repeat(np.arange(len(lookahead.actions)), np.diff(lookahead.entry_starts))[entries]
        rows = np.concatenate([defaults % n, (1 + choices) * n + changes % n]).astype(np.int32)
        columns = np.concatenate([defaults // n, lookahead.term_conjunctions[changes // n]]).astype(np.int32)
        values = np.concatenate([expansion.expected.take(defaults), expansion.changes.take(changes)])
        rewards = np.vstack([expansion.reward, expansion.gains])
        return cls(
            csr_array((values, (rows, columns)), shape=(rewards.size, n_conjunctions)),
            rewards,
            expansion.ended,
        )

    def backup(self, discounted: Floats) -> Floats:
        parts = (self.matrix @ discounted).reshape(self.rewards.shape)
        parts += self.rewards
        values = parts[0] + parts[1:].max(axis=0)
        values[self.ended] = 0
        return values

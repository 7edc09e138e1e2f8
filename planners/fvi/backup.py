"""The Bellman backup on a fixed sample of states: w -> max_a (rᵃ + γ Bᵃ w)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from factored_gym.model.expectation.lookahead import Expansion, FeatureLookahead, Weighing
from factored_gym.planners.values.linear import Basis
from factored_gym.support.arrays import Floats, Ints, expand_runs
from factored_gym.support.deadline import check_time
from factored_gym.support.memory import require_memory
from factored_gym.support.threads import map_blocks

# Below this share of non-zero entries, sparse products are faster and smaller.
_SPARSE_BELOW = 0.15
_THREADS_PAY_ABOVE = 2e6  # multiplications; fewer are done before a pool of threads has started
_PROBED_STATES = 32  # enough to tell a sparse model from a dense one


class SampledBackup:
    """Backprojects the basis once; each call then costs one pass over the stored numbers.

    A model that reads the step is backprojected again whenever a call's step has other tables than the last.

    Finding the best joint actions costs many such passes. So they are kept until the values' shape has moved by the
    share `action_refresh_threshold` of their spread, and only evaluated in between, as in modified policy iteration.
    """

    def __init__(self, basis: Basis, states: Ints, action_refresh_threshold: float = 0.0, t: int | None = None) -> None:
        self._action_refresh_threshold = action_refresh_threshold if basis.lookahead.decision is not None else 0.0
        self._chosen: dict[int, Ints] = {}  # for each part, the flat places of its actions' gains
        self._when_chosen = np.zeros(0)
        self._basis, self._lookahead, self._states = basis, basis.lookahead, states
        self.n_expanded = 0
        """The states that have been backprojected so far, with repeats."""
        self._store: Floats | None = None
        self._backproject(basis.model.network.step_class((basis.model.horizon or 1) - 1 if t is None else t))

    def _backproject(self, t: int) -> None:
        self._t, lookahead, states, n = t, self._lookahead, self._states, self._states.shape[1]
        self.n_expanded += n
        variants = lookahead.expectation.choice_variants
        probe = lookahead.expand(states[:, :: max(1, n // _PROBED_STATES)], t)
        size = probe.expected.size + lookahead.n_entries * len(probe.reward)
        filled = np.count_nonzero(probe.expected) + np.count_nonzero(probe.changes, axis=1)[variants].sum()
        is_sparse = filled < _SPARSE_BELOW * size
        per_state = filled / len(probe.reward) + lookahead.n_choices
        require_memory(
            int(n * (12 * per_state if is_sparse else 8 * lookahead.floats_per_state)),
            f"backprojecting {len(self._basis):,} features on {n:,} states",
            "Lower n_samples or max_features.",
        )
        self.cost = n * (per_state if is_sparse else (lookahead.floats_per_state + lookahead.n_entries) / 2)
        """About the number of multiplications in one call."""
        blocks = lookahead.blocks(n)
        self._parts: Sequence[Expansion | _SparseExpansion]
        if is_sparse:
            self._parts = map_blocks(
                lambda block: _SparseExpansion.of(lookahead, lookahead.expand(states[:, block], t)), blocks
            )
        else:
            # One allocation gets huge pages; touching as much memory in small pieces is several times slower.
            store = self._store = np.empty((n, lookahead.floats_per_state)) if self._store is None else self._store
            self._parts = map_blocks(lambda block: lookahead.expand(states[:, block], t, out=store[block]), blocks)

    def __call__(self, weights: Floats, t: int = 0) -> Floats:
        """The backed-up value of each sampled state at step t, shape (n,)."""
        check_time()
        if (step := self._basis.model.network.step_class(t)) != self._t:
            self._backproject(step)
        weighing = self._lookahead.weigh(self._basis.coefficients(weights))
        lookahead, decision = self._lookahead, self._lookahead.decision

        def back_up(number: int) -> Floats:
            part = self._parts[number]
            shared, gains = lookahead.parts(part, weighing) if isinstance(part, Expansion) else part.parts(weighing)
            if self._action_refresh_threshold and decision is not None and part.bounds is not None:
                if number not in self._chosen:
                    rows = decision.index.cells(decision.choose(gains, part.bounds)[0])
                    self._chosen[number] = rows * len(shared) + np.arange(len(shared))
                values = shared + gains.take(self._chosen[number]).sum(axis=0)
            else:
                values = shared + lookahead.best_gain(gains, part.bounds)
            values[part.ended] = 0
            return values

        numbers, is_fresh = range(len(self._parts)), not self._chosen
        values = np.concatenate(
            map_blocks(back_up, numbers) if self.cost > _THREADS_PAY_ABOVE else [*map(back_up, numbers)]
        )
        if is_fresh:
            self._when_chosen = values
        elif np.std(values - self._when_chosen) > self._action_refresh_threshold * np.std(values):
            self._chosen.clear()
        return values


@dataclass(frozen=True)
class _SparseExpansion:
    """An expansion as one sparse matrix, for models whose next values are mostly certain."""

    matrix: csr_array  # ((1 + choices) · n, conjunctions): the default, then each choice's change
    rewards: Floats  # (1 + choices, n), likewise
    ended: Ints
    bounds: Floats | None

    @classmethod
    def of(cls, lookahead: FeatureLookahead, expansion: Expansion) -> "_SparseExpansion":
        expectation, (n_conjunctions, n) = lookahead.expectation, expansion.expected.shape
        defaults, changes = np.flatnonzero(expansion.expected != 0), np.flatnonzero(expansion.changes != 0)
        variant_starts = np.searchsorted(changes, n * np.arange(len(expansion.changes) + 1))
        entries, places = expand_runs(variant_starts, expectation.choice_variants)
        changes = changes[places]
        choices = np.repeat(np.arange(lookahead.n_choices), np.diff(expectation.choice_starts))[entries]
        rows = np.concatenate([defaults % n, (1 + choices) * n + changes % n]).astype(np.int32)
        columns = np.concatenate([defaults // n, expectation.variant_conjunctions[changes // n]]).astype(np.int32)
        values = np.concatenate([expansion.expected.take(defaults), expansion.changes.take(changes)])
        rewards = np.vstack([expansion.reward, expansion.gains])
        return cls(
            csr_array((values, (rows, columns)), shape=(rewards.size, n_conjunctions)),
            rewards,
            expansion.ended,
            expansion.bounds,
        )

    def parts(self, weighing: Weighing) -> tuple[Floats, Floats]:
        """As `FeatureLookahead.parts`."""
        rows = (self.matrix @ weighing.discounted).reshape(self.rewards.shape)
        rows += self.rewards
        return rows[0], rows[1:]

"""A basis with weights: values, Q-values and greedy actions."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from factored_gym.arrays import Floats, Ints, column_blocks
from factored_gym.planners.basis import Basis
from factored_gym.planners.products import Products
from factored_gym.planners.threads import map_blocks

_CACHED_STEPS = 128


class LinearValue:
    """V_t(x) = Σ_k weights[t, k] h_k(x). Without a horizon `weights` has one axis and t is 0.

    States have shape (variables, n) and are already checked.
    """

    def __init__(self, basis: Basis, weights: Floats) -> None:
        self.model, self.basis, self.weights = basis.model, basis, weights
        self._by_step = np.array([basis._coefficients(row) for row in np.atleast_2d(weights)])
        self._weighed = lru_cache(_CACHED_STEPS)(lambda t: basis._lookahead.weigh(self.following(t)))

    def coefficients(self, t: int) -> Floats:
        return self._by_step[t]

    def following(self, t: int) -> Floats:
        """The coefficients of the value one step later."""
        if self.model.horizon is None:
            return self._by_step[0]
        return self._by_step[t + 1] if t + 1 < self.model.horizon else np.zeros(self._by_step.shape[1])

    def values(self, states: Ints, t: int) -> Floats:
        """The linear function itself, even in terminal states."""
        values = np.empty(states.shape[1])
        for block in column_blocks(len(values), self._by_step.shape[1]):
            values[block] = self._by_step[t] @ self.basis._indicators(states[:, block])
        return values

    def q_of_choices(self, states: Ints, t: int, *, check: bool = True) -> Floats:
        lookahead = self.basis._lookahead
        weighed = self._weighed(t)
        q = np.empty((len(lookahead.actions), states.shape[1]))

        def fill(block: slice) -> None:
            q[:, block] = lookahead.q(lookahead.expand(states[:, block], check=check), weighed)

        map_blocks(fill, lookahead.blocks(states.shape[1]), least=4)
        return q

    def q_values(self, states: Ints, t: int) -> Floats:
        return self.q_of_choices(states, t, check=False)[self.basis._lookahead.choice_of_action]

    def actions(self, states: Ints, t: int) -> Ints:
        lookahead = self.basis._lookahead
        blocks = column_blocks(states.shape[1], len(lookahead.actions), 1 << 20)
        choices = [self.best(self.q_of_choices(states[:, block], t)) for block in blocks]
        return lookahead.actions[np.concatenate(choices)]

    def best(self, q: Floats) -> Any:
        """The first choice within rounding of the best, so that ties break alike in and out of batches."""
        return (q >= q.max(axis=0) - self._rounding).argmax(axis=0)

    def action(self, state: Ints, t: int) -> int:
        simulator, decision = self.model._simulator, self._decision
        if simulator.has_terminals and simulator.terminal(state):
            return 0
        gains = decision.gains(state, t)
        if simulator.has_preconditions:
            gains[~simulator.legal(state)[decision.actions]] = -np.inf
        return int(decision.actions[(gains >= gains[gains.argmax()] - self._rounding).argmax()])

    @cached_property
    def _rounding(self) -> float:
        return 1e-10 * self.model._simulator.reward_scale

    @cached_property
    def _decision(self) -> "_Decision":
        return _Decision(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return LinearValue, (self.basis, self.weights)


class _Decision:
    """Q(x, choice) - Q(x, default) for a single state, where the number of NumPy calls is what costs.

    The change of a product telescopes:  a'b' - ab = (a' - a) b + a' (b' - b).  So each gain is one sum of
    products of table cells and differences of two cells; a changed reward is such a difference alone.
    """

    def __init__(self, value: LinearValue) -> None:
        lookahead, simulator = value.basis._lookahead, value.model._simulator
        self.actions, self._value = lookahead.actions, value
        cells = list(zip(lookahead.marginal_tables.tolist(), lookahead.marginal_values.tolist(), strict=True))
        differences: dict[tuple[int, int], int] = {}
        summands: list[tuple[tuple[int, ...], int, int]] = []  # rows, choice, conjunction (-1: a reward)

        def difference(new: int, old: int) -> int:
            """Differences lie before the cells, in reverse, where ~k finds number k."""
            return ~differences.setdefault((new, old), len(differences))

        for choice, action in enumerate(self.actions):
            for term in lookahead.entry_terms[lookahead.entry_starts[choice] : lookahead.entry_starts[choice + 1]]:
                conjunction = int(lookahead.term_conjunctions[term])
                new, old = lookahead.term_factors[term], lookahead.default_factors[conjunction]
                changed = [place for place in range(len(new)) if new[place] != old[place]]
                summands += [
                    ((*new[:k], difference(new[k], old[k]), *old[k + 1 :]), choice, conjunction) for k in changed
                ]
            for table in simulator.overrides_of(action):
                if simulator.table_factors[table] >= simulator.n_variables:
                    cells += [(table, 0), (simulator.table_factors[table], 0)]
                    summands.append(((difference(len(cells) - 2, len(cells) - 1),), choice, -1))

        summands.sort(key=lambda summand: len(summand[0]))
        self._products = Products([tuple(row + len(differences) for row in rows) for rows, _, _ in summands])
        self._choices, self._conjunctions = (
            np.array([own[1:] for own in summands], dtype=np.int64).reshape(-1, 2).T.copy()
        )
        # All rows are gathered at once: the differences' new cells, the cells, the differences' old cells.
        new_cells, old_cells = np.array([*reversed(differences)], dtype=np.int64).reshape(-1, 2).T
        tables, self._shifts = (
            np.array(cells, dtype=np.int64).reshape(-1, 2)[np.r_[new_cells, : len(cells), old_cells]].T.copy()
        )
        used, self._table_of_row = np.unique(tables, return_inverse=True)
        self._index, self._values, self._n_differences = (
            simulator.index.select(used),
            simulator.values,
            len(differences),
        )
        self._scales: dict[int, Floats] = {}

    def gains(self, state: Ints, t: int) -> Any:
        if not self._n_differences:
            return np.zeros(len(self.actions))
        if t not in self._scales:
            if len(self._scales) == _CACHED_STEPS:
                self._scales.clear()
            self._scales[t] = np.append(self._value.model.discount * self._value.following(t), 1.0)[self._conjunctions]
        rows = self._values[self._index.cells(state)[self._table_of_row] + self._shifts]
        rows[: self._n_differences] -= rows[-self._n_differences :]
        return np.bincount(self._choices, self._products(rows) * self._scales[t], len(self.actions))

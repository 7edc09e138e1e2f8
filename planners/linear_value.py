"""A basis with weights: values, Q-values and greedy actions."""

from functools import cached_property
from typing import Any

import numpy as np

from factored_gym.arrays import Floats, Ints, column_blocks, starts_of
from factored_gym.planners.basis import Basis
from factored_gym.planners.products import Products
from factored_gym.planners.threads import map_blocks


class LinearValue:
    """V_t(x) = Σ_k weights[t, k] h_k(x). Without a horizon `weights` has one axis and t is 0.

    States have shape (variables, n) and are already checked.
    """

    def __init__(self, basis: Basis, weights: Floats) -> None:
        self.model, self.basis, self.weights = basis.model, basis, weights
        self._by_step = np.array([basis._coefficients(row) for row in np.atleast_2d(weights)])
        self._weighed: dict[int, Any] = {}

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
        if t not in self._weighed:
            self._weighed[t] = lookahead.weigh(self.following(t))
        q = np.empty((len(lookahead.actions), states.shape[1]))

        def fill(block: slice) -> None:
            q[:, block] = lookahead.q(lookahead.expand(states[:, block], check=check), self._weighed[t])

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

    It is one sum of products for each choice: the entries and reward tables that come in, less those that go out.
    """

    def __init__(self, value: LinearValue) -> None:
        lookahead, simulator = value.basis._lookahead, value.model._simulator
        self.actions, self._value, self._values = lookahead.actions, value, simulator.values
        tables, shifts = lookahead.marginal_tables.tolist(), lookahead.marginal_values.tolist()
        products: dict[tuple[int, ...], int] = {}
        summands: list[tuple[int, int, int]] = []  # product, conjunction (-1: a reward), sign
        lengths = []

        def add(factors: tuple[int, ...], conjunction: int, sign: int) -> None:
            summands.append((products.setdefault(factors, len(products)), conjunction, sign))

        def row_of(table: int) -> tuple[int, ...]:
            tables.append(table)
            shifts.append(0)
            return (len(tables) - 1,)

        filler = row_of(0)  # reduceat cannot sum an empty run
        for choice, action in enumerate(self.actions):
            before = len(summands)
            for term in lookahead.entry_terms[lookahead.entry_starts[choice] : lookahead.entry_starts[choice + 1]]:
                conjunction = lookahead.term_conjunctions[term]
                add(lookahead.term_factors[term], conjunction, 1)
                add(lookahead.default_factors[conjunction], conjunction, -1)
            for table in simulator.overrides_of(action):
                if simulator.table_factors[table] >= simulator.n_variables:
                    add(row_of(table), -1, 1)
                    add(row_of(simulator.table_factors[table]), -1, -1)
            if len(summands) == before:
                add(filler, -1, 0)
            lengths.append(len(summands) - before)

        # Many rows come from one table, or from tables of one scope: look each table up once.
        used, self._table_of_row = np.unique(tables, return_inverse=True)
        self._index, self._shifts = simulator.index.select(used), np.array(shifts)
        order = sorted(products, key=len)
        place = np.argsort([products[factors] for factors in order])
        self._products = Products(order)
        summed, self._conjunctions, self._signs = np.array(summands).T
        self._summed, self._heads = place[summed], starts_of(lengths)[:-1]
        self._scales: dict[int, Floats] = {}

    def gains(self, state: Ints, t: int) -> Floats:
        if t not in self._scales:
            discounted = np.append(self._value.model.discount * self._value.following(t), 1.0)
            self._scales[t] = self._signs * discounted[self._conjunctions]
        rows = self._values[self._index.cells(state)[self._table_of_row] + self._shifts]
        return np.add.reduceat(self._products(rows)[self._summed] * self._scales[t], self._heads)

"""A model's constraints and budgets, in terms of its action variables."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from factored_gym.model.factors import Factors, Limit, Table
from factored_gym.model.network.known import Sums
from factored_gym.model.nodes import Scope
from factored_gym.support.arrays import Bools, Floats, Ints, starts_of

FINE = 1000
"""Counts. A budget with more has many different costs, so it is no mere limit on how many are chosen."""

_NARROW = 64  # cells: a budget over no more is a small table, and needs no axis in elimination
_TABULATED = 1024  # cells of what such a budget reads of the state: a look-up is then quicker than working it out


@dataclass(frozen=True)
class Guard:
    """A condition on a few variables. `allowed` maps known nodes (known, n) to shape (cells of the scope, n)."""

    scope: Scope
    allowed: Callable[[Ints], Bools]
    ever: Bools
    """Over the scope: whether any state allows the cell."""


@dataclass(frozen=True)
class Tally:
    """A count to which variable v at position p adds `increments[v][p]`; in no state may it leave `widest`."""

    increments: dict[int, Ints]
    widest: tuple[int, int]
    limit: Limit | None
    """None for the tie between a wide sum and its terms, whose count is fixed."""


class Rules:
    """Narrow conditions are guards, and wide budgets are tallies. `full` actions have shape (variables, n)."""

    def __init__(self, factors: Factors) -> None:
        self._nodes = nodes = factors.nodes
        self.first, self.n_free = nodes.decisions.start, len(nodes.decisions)
        self.sizes = nodes.shape([*nodes.decisions, *nodes.action_sums])
        self.guards, self.budgets = list[Guard](), list[Tally]()
        for part in factors.constraints:
            if isinstance(part, Table):
                self.guards.append(self._guard(part))
            elif nodes.n_cells(part.increments) <= _NARROW:
                self.guards.append(self._narrow_budget(part))
            else:
                self.budgets.append(self._tally(part))
        self.ties = [self._tie(node) for node in nodes.action_sums]
        self._value_starts = starts_of(self.sizes)
        self.spending = increments_matrix(self.budgets, self._value_starts)
        """What each value of each variable adds to each budget."""
        self.most_spent = np.maximum.reduceat(self.spending, self._value_starts[:-1], axis=1)
        """Shape (budgets, variables)."""
        self._sums = Sums(nodes.action_sums, self.first) if nodes.action_sums else None

    def full(self, actions: Ints) -> Ints:
        """(n, action variables) -> (variables, n)."""
        rows = np.zeros((len(self.sizes), len(actions)), dtype=np.int64)
        rows[: self.n_free] = actions.T
        if self._sums is not None:
            self._sums.fill(rows)
        return rows

    def bounds(self, known: Ints) -> Floats:
        """The least and the most count of each budget, shape (budgets, 2, n)."""
        bounds = np.empty((len(self.budgets), 2, known.shape[1]))
        for place, budget in zip(bounds, self.budgets, strict=True):
            assert budget.limit is not None
            place[0], place[1] = budget.limit.counts(known)
        return bounds

    @property
    def widest(self) -> Floats:
        """Bounds that no state exceeds, shape (budgets, 2)."""
        return np.array([budget.widest for budget in self.budgets], dtype=float).reshape(-1, 2)

    def counts(self, full: Ints) -> Ints:
        """What the actions spend, shape (budgets, n)."""
        return self.spending.take(full + self._value_starts[:-1, None], axis=1).sum(axis=1)

    def affordable(self, full: Ints, bounds: Floats) -> Bools:
        """Whether each action keeps within all the budgets."""
        counts = self.counts(full)
        return np.logical_and.reduce((bounds[:, 0] <= counts) & (counts <= bounds[:, 1]))

    def cells(self, scope: Scope, full: Ints) -> Ints:
        """The cell of a table over the scope that each action selects."""
        return np.asarray(np.ravel_multi_index(tuple(full[list(scope)]), self.shape(scope)))

    def shape(self, scope: Scope) -> tuple[int, ...]:
        """That of a table over some variables."""
        return tuple(self.sizes[variable] for variable in scope)

    def _guard(self, table: Table) -> Guard:
        nodes = self._nodes
        # A sum that mixes actions with the state is replaced by its terms.
        parts = (nodes.without_sums([node]) if node >= nodes.n_known else (node,) for node in table.scope)
        axes = sorted({node for part in parts for node in part})
        known, decided = [node for node in axes if node < nodes.n_known], nodes.random(axes)
        order = (*decided, *known)
        holds = np.broadcast_to(
            table.values[tuple(nodes.grid(node, order) for node in table.scope)], nodes.shape(order)
        )
        columns = holds.reshape(nodes.n_cells(decided), -1)
        allowed = partial(_looked_up, columns, known, self._strides(known))
        return Guard(tuple(node - self.first for node in decided), allowed, np.logical_or.reduce(columns, axis=1))

    def _narrow_budget(self, limit: Limit) -> Guard:
        decided = sorted(limit.increments)
        counts = sum(limit.increments[node][self._nodes.grid(node, decided)] for node in decided)
        counts, (low, high) = np.ravel(counts), limit.widest
        allowed = partial(_within, counts[:, None], limit)
        known = sorted({node for table in (limit.at_least, limit.at_most, *limit.rest) for node in table.scope})
        if self._nodes.n_cells(known) <= _TABULATED:
            frame = np.zeros((self._nodes.n_known, self._nodes.n_cells(known)), dtype=np.int64)
            frame[known] = np.indices(self._nodes.shape(known)).reshape(len(known), frame.shape[1])
            allowed = partial(_looked_up, np.array(allowed(frame)), known, self._strides(known))
        return Guard(tuple(node - self.first for node in decided), allowed, (low <= counts) & (counts <= high))

    def _strides(self, known: list[int]) -> Ints:
        return np.cumprod([1, *self._nodes.shape(known)[:0:-1]])[::-1][: len(known)]

    def _tally(self, limit: Limit) -> Tally:
        (low, high), most = limit.widest, sum(int(adds.max()) for adds in limit.increments.values())
        increments = {node - self.first: adds for node, adds in limit.increments.items()}
        return Tally(increments, (math.ceil(np.clip(low, 0, most + 1)), math.floor(np.clip(high, -1, most))), limit)

    def _tie(self, node: int) -> Tally:
        """The terms and what the sum lacks of its largest total make that total."""
        rule = self._nodes.action_sums[node]
        increments = {term - self.first: adds for term, adds in zip(rule.terms, rule.increments, strict=True)}
        largest = int(rule.totals[-1])
        return Tally(increments | {node - self.first: largest - rule.totals}, (largest, largest), None)


def increments_matrix(tallies: list[Tally], starts: Ints) -> Ints:
    """Shape (tallies, values of all variables), where variable v's values begin at `starts[v]`."""
    matrix = np.zeros((len(tallies), starts[-1]), dtype=np.int64)
    for row, tally in zip(matrix, tallies, strict=True):
        for variable, adds in tally.increments.items():
            row[starts[variable] : starts[variable + 1]] = adds
    return matrix


def _looked_up(columns: Bools, known: list[int], strides: Ints, frame: Ints) -> Bools:
    return columns.take(strides @ frame[known], axis=1)


def _within(counts: Ints, limit: Limit, known: Ints) -> Bools:
    low, high = limit.counts(known)
    return np.broadcast_to((low <= counts) & (counts <= high), (len(counts), known.shape[1]))

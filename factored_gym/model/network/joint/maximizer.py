"""Maximises a sum of terms over few action variables each, among the legal joint actions."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from factored_gym.model.network.joint.elimination import cheapest_elimination
from factored_gym.model.network.joint.feasibility import Feasibility
from factored_gym.model.network.joint.rules import FINE, Rules
from factored_gym.model.network.joint.search import LocalSearch
from factored_gym.model.network.table_index import TableIndex
from factored_gym.model.nodes import Scope
from factored_gym.support.arrays import Floats, Ints, column_blocks, sparse_rows, starts_of

_CACHED_CELLS = 1 << 16  # of one step's table: it stays in the processor's cache
_LEAST_BLOCK = 512  # states: with fewer, the calls cost more than the arithmetic
_RESTARTS = 4  # searches in each state: a single one lost several times as much on random problems
_SEARCH_STEPS = 20  # as a local search was seen to take, swaps included
_MOST_CELLS = 1 << 23  # held at a time, whatever that costs in calls


class JointActionMaximizer:
    """Finds the legal joint action with the greatest sum of terms, in each of n states.

    The terms' cells are the rows of an array `values`, shape (n_rows, n): term k's begin at `starts[k]`.

    The rules' guards are further terms, after those with the given scopes. `forbid` fills their rows.

    Args:
        rules: The model's.
        scopes: Each in increasing order.
        feasibility: Finds the legal actions that a search misses.
        legal: Gives some legal `full` actions for the same guards' rows and bounds. A search starts from those.
    """

    def __init__(
        self,
        rules: Rules,
        scopes: Sequence[Scope],
        feasibility: Feasibility,
        legal: Callable[[Floats, Floats], Ints] | None,
    ) -> None:
        self.rules = rules
        self.scopes = [*scopes, *(guard.scope for guard in rules.guards)]
        self._feasibility, self._legal = feasibility, legal
        self.starts = starts_of([math.prod(rules.shape(scope)) for scope in self.scopes])
        self.n_rows = int(self.starts[-1])
        self._n_paid = len(scopes)
        strides = [math.prod(rules.shape(scope[k + 1 :])) for scope in self.scopes for k in range(len(scope))]
        variables = [variable for scope in self.scopes for variable in scope]
        parts = (np.array(part, dtype=np.int64) for part in (variables, strides, self.starts[:-1]))
        self.index = TableIndex(starts_of([len(scope) for scope in self.scopes]), *parts)
        """Finds the row of each term that `full` actions select."""
        self.elimination = cheapest_elimination(rules, self.scopes, self.starts)
        self.is_exact = self.elimination.is_affordable

    @property
    def work(self) -> int:
        """The approximate number of cells that a choice visits, for each state."""
        return self.elimination.work if self.is_exact else self._search.peak * _SEARCH_STEPS * _RESTARTS

    def forbid(self, known: Ints, values: Floats) -> Floats:
        """Writes the guards' rows, and returns the budgets' bounds."""
        for term, guard in enumerate(self.rules.guards, start=self._n_paid):
            values[self.starts[term] : self.starts[term + 1]] = np.where(guard.allowed(known), 0, -np.inf)
        return self.rules.bounds(known)

    def allows_first_values(self, values: Floats, bounds: Floats) -> bool:
        """Whether the action of all first values is legal in every state, after `forbid`."""
        full = self.rules.full(np.zeros((1, self.rules.n_free), dtype=np.int64))
        guards = values[self.index.cells(full[:, 0])[self._n_paid :]]
        return bool(np.isfinite(guards).all() and self.rules.affordable(full, bounds).all())

    def best(self, values: Floats, bounds: Floats) -> Floats:
        """The greatest sum in each state; -inf where no action is legal."""
        if not self.is_exact:
            return self.choose(values, bounds)[1]
        blocks = self._blocks(values.shape[1], self.elimination.peak)
        return np.concatenate([self.elimination.solve(values[:, b], bounds[..., b], track=False)[0] for b in blocks])

    def choose(self, values: Floats, bounds: Floats, rounding: float = 0, random: Any = None) -> tuple[Ints, Floats]:
        """The best `full` actions and their sums. Within `rounding`, first values and first variables win.

        With a generator, elimination draws the actions in proportion to the exponential of their sum.
        """
        tilted = values - rounding * self._tilt[:, None] if rounding else values
        parts = []
        for block in self._blocks(values.shape[1], self.elimination.peak if self.is_exact else self._search.peak):
            given = np.ascontiguousarray(tilted[:, block]), bounds[..., block]
            if self.is_exact:
                parts.append(self.elimination.solve(*given, track=True, random=random)[1])
            else:
                parts.append(self._searched(*given))
        actions = self.rules.full(np.hstack(parts)[: self.rules.n_free].T)  # type: ignore[arg-type]
        return actions, self.sum_of(values, bounds, actions)

    def sum_of(self, values: Floats, bounds: Floats, full: Ints) -> Floats:
        """The sum of the terms under some actions; -inf for an illegal one."""
        sums = np.take_along_axis(values, self.index.cells(full), axis=0).sum(axis=0)
        return np.where(self.rules.affordable(full, bounds), sums, -np.inf)

    def _searched(self, values: Floats, bounds: Floats) -> Ints:
        """The best of a few searches: one from a legal action, and the others from fixed ones all over the space."""
        rules = self.rules
        n = values.shape[1]
        starts = [rules.full(np.tile(action, (n, 1))) for action in self._restarts]
        guards = values[self.starts[self._n_paid] :]
        if self._legal is not None:
            starts[0] = self._legal(guards, bounds)
            if np.any(rules.most_spent.sum(axis=1) > FINE):
                starts[-1] = self._search.priced(values, bounds)
        found = [self._search.solve(values, bounds, start) for start in starts]
        sums = np.array([self.sum_of(values, bounds, full) for full in found])
        best, reached = np.array(found)[sums.argmax(axis=0), :, np.arange(n)].T, sums.max(axis=0)
        # A search that found nothing has not shown that there is nothing. Within a narrow budget it can hardly move.
        is_open = self._feasibility.is_narrow(bounds) | ((reached == -np.inf) & (self._legal is None))
        if len(columns := np.flatnonzero(is_open)):
            given = np.ascontiguousarray(values[:, columns]), bounds[..., columns]
            further = self._search.solve(*given, self._best_example(*given, best[:, columns]))
            gains = self.sum_of(*given, further) > reached[columns]
            best[:, columns[gains]] = further[:, gains]
        return best

    def _best_example(self, values: Floats, bounds: Floats, otherwise: Ints) -> Ints:
        """In each state, the best of the legal actions that `Feasibility` gives."""
        best = otherwise.copy()
        for columns, examples in self._feasibility.examples(values[self.starts[self._n_paid] :], bounds):
            rows = self.index.cells(examples)
            shape = len(examples.T), self.n_rows
            takes = sparse_rows((np.ones(rows.size), (np.tile(np.arange(shape[0]), len(rows)), rows.ravel())), shape)
            best[:, columns] = examples[:, (takes @ values[:, columns]).argmax(axis=0)]
        return best

    @cached_property
    def _restarts(self) -> Ints:
        """The actions that searches start from: the first values, the last ones, and then opposite pairs.

        They are fixed, so a policy is a function.
        """
        sizes = np.array(self.rules.sizes[: self.rules.n_free])
        mixed = np.random.RandomState(0).randint(sizes, size=(_RESTARTS // 2, len(sizes)))
        mixed[0] = 0
        starts = np.vstack([mixed, sizes - 1 - mixed])
        thinned = np.array([self._within_budgets(start) for start in starts])
        # A search takes one step for each variable that it must reset. A few such steps help it; many only cost.
        return np.where((thinned != starts).sum(axis=1, keepdims=True) > _SEARCH_STEPS, thinned, starts)

    def _within_budgets(self, action: Ints) -> Ints:
        """The action, with first values in place of what the budgets cannot pay for."""
        rules = self.rules
        firsts = starts_of(self.rules.sizes)[: self.rules.n_free]
        action = action.copy()
        extra = rules.spending[:, firsts + action] - rules.spending[:, firsts]
        room = [budget.widest[1] for budget in rules.budgets] - rules.spending[:, firsts].sum(axis=1)
        for variable in np.random.RandomState(0).permutation(len(action)):
            if np.any(extra[:, variable] > np.maximum(room, 0)):
                action[variable] = 0
            else:
                room = room - extra[:, variable]
        return action

    def _blocks(self, n: int, peak: int) -> list[slice]:
        return column_blocks(n, peak, min(max(_CACHED_CELLS, _LEAST_BLOCK * peak), _MOST_CELLS))

    @cached_property
    def _search(self) -> LocalSearch:
        return LocalSearch(self.rules, self.scopes, self.index, self.starts, self._n_paid)

    @cached_property
    def _tilt(self) -> Floats:
        """For each row, a cost that grows with the positions, and faster for later variables. Each counts once."""
        tilt = np.zeros(self.n_rows)
        counted: set[int] = set()
        for term, scope in enumerate(self.scopes[: self._n_paid]):
            for variable, positions in zip(scope, np.indices(self.rules.shape(scope)), strict=True):
                if variable not in counted and variable < self.rules.n_free:
                    counted.add(variable)
                    tilt[self.starts[term] : self.starts[term + 1]] += positions.ravel() * (
                        1 + variable / len(self.rules.sizes)
                    )
        return tilt

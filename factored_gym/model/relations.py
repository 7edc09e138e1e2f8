"""Relations: small tables over state variables, the step and the action, with each sum replaced by its terms."""

import math
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from graphlib import TopologicalSorter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from factored_gym.model.factors import Factors, Limit, SparseCells, Table, nonzeros
from factored_gym.model.nodes import Name, Scope
from factored_gym.support.arrays import Ints, starts_of

MOST_CELLS = 1 << 20
"""Of one relation. It then takes some milliseconds to make."""

_MOST_WORK = 1 << 28  # cells in all, which is a second or two
_CALL = 1 << 11  # the cells that could be filled in the time that making an array takes
_UNREAD_STEP = -1  # the axis of the step, in a model that has no node for it

Positions = Callable[[int], Any]
"""A node -> its position in each cell of some array, or in each state of a batch."""


class TooLargeError(Exception):
    """A relation would have too many cells, or all of them together would take too long."""


@dataclass(frozen=True, eq=False)
class Relation:
    """`cells` has an axis for each node of the scope, which is in increasing order."""

    scope: Scope
    cells: NDArray[Any]

    def __invert__(self) -> "Relation":
        return Relation(self.scope, np.asarray(~self.cells))

    def at(self, positions: Positions) -> Any:
        """Its entries at these positions."""
        return self.cells[tuple(map(positions, self.scope))]

    def over(self, scope: Scope) -> NDArray[Any]:
        """The cells, shaped to broadcast over a scope that includes this one."""
        sizes = dict(zip(self.scope, self.cells.shape, strict=True))
        return self.cells.reshape([sizes.get(node, 1) for node in scope])

    def for_some(self, nodes: Iterable[int]) -> "Relation":
        """Over the other nodes: whether it holds for some values of these."""
        gone = set(nodes)
        axes = tuple(axis for axis, node in enumerate(self.scope) if node in gone)
        return Relation(tuple(node for node in self.scope if node not in gone), np.asarray(self.cells.any(axis=axes)))

    def narrowed(self) -> "Relation":
        """Without the nodes that make no difference to it."""
        scope, cells = list(self.scope), self.cells
        for axis in reversed(range(len(scope))):
            if (cells == cells.take([0], axis)).all():
                cells = np.asarray(cells.take(0, axis))
                del scope[axis]
        return Relation(tuple(scope), cells)


class Relations:
    """Makes the relations of one model, within a limit of work. No clock is read, so the results never vary.

    Attributes:
        step: The axis of the step.
        deciding: The axes of the action: its variables, or the plain action.
    """

    def __init__(self, factors: Factors, horizon: int | None) -> None:
        self._factors, self._nodes, self._horizon = factors, factors.nodes, horizon
        self._sums = self._nodes.sums | self._nodes.action_sums
        self._work = 0
        self._possible: dict[Table, Ints] = {}
        self.step = _UNREAD_STEP if self._nodes.step is None else self._nodes.step
        self.deciding = frozenset(self._nodes.decisions or [self._nodes.action])

    def shape(self, scope: Iterable[int]) -> tuple[int, ...]:
        """That of a table over some axes."""
        return tuple((self._horizon or 1) if node == self.step else self._nodes.sizes[node] for node in scope)

    def names(self, scope: Scope, step: Name) -> list[Name]:
        """What a declaration calls these axes."""
        return [step if node == self.step else self._nodes.name(node) for node in scope]

    def spend(self, n_cells: int) -> None:
        """Counts the work of filling an array."""
        self._work += n_cells + _CALL
        if self._work > _MOST_WORK:
            raise TooLargeError

    def tabulated(self, read: Iterable[int], function: Callable[[Positions], Any]) -> Relation:
        """A function of the nodes that it reads, which may be sums."""
        scope = self._scope(read)
        shape = self.shape(scope)
        self.spend(math.prod(shape))
        return Relation(scope, np.array(np.broadcast_to(function(self._grid(scope)), shape)))

    def of(self, rule: Table | Limit) -> Relation:
        """Where a condition holds, or a budget is kept."""
        if isinstance(rule, Table):
            return self.tabulated(rule.scope, lambda at: rule.values[tuple(map(at, rule.scope))].astype(bool))
        read = (*rule.terms, *rule.at_least.scope, *rule.at_most.scope)

        def is_kept(at: Positions) -> Any:
            low, high = rule.counts({node: at(node) for node in read})
            count = sum(adds[at(node)] for node, adds in rule.increments.items())
            return (low <= count) & (count <= high)

        return self.tabulated(read, is_kept)

    def within_reach(self, limit: Limit) -> Relation:
        """The states in which a budget's limits leave room for some count. It does not read the many decisions."""
        read = [node for table in (*limit.rest, limit.at_least, limit.at_most) for node in table.scope]
        most = sum(adds.max() for adds in limit.increments.values())

        def has_room(at: Positions) -> Any:
            low, high = limit.counts({node: at(node) for node in read})
            return np.maximum(low, 0) <= np.minimum(high, most)

        return self.tabulated(read, has_room)

    def both(self, first: Relation, second: Relation) -> Relation:
        """Where two relations hold."""
        scope = self._scope((*first.scope, *second.scope))
        self.spend(math.prod(self.shape(scope)))
        return Relation(scope, np.asarray(first.over(scope) & second.over(scope)))

    def may_lead_to(self, target: Relation) -> Relation:
        """The states, steps and actions after which a relation on the state and the step has a chance to hold."""
        first_next, step = self._nodes.first_next, self.step
        later = {node: first_next + node for node in target.scope if node != step}

        def a_step_later(at: Positions) -> Any:
            if self._horizon is None:
                return target.at(lambda node: at(later[node]))
            following = np.minimum(at(step) + 1, self._horizon - 1)
            return target.at(lambda node: following if node == step else at(later[node])) & (following > at(step))

        relation = self.tabulated([*later.values(), *[step] * (self._horizon is not None)], a_step_later)
        while drawn := [node for node in relation.scope if node in self._order]:
            relation = self._for_some_draw(relation, max(drawn, key=self._order.__getitem__))
        return relation

    def _for_some_draw(self, relation: Relation, node: int) -> Relation:
        """Puts the node's parents in its place. No other node of the relation depends on it."""
        factor, action = self._factors.factor_of(node), self._nodes.action
        read = [*(other for other in relation.scope if other != node), *factor.scope, *[action] * bool(factor.cases)]
        scope = self._scope(read)
        holds = np.zeros(self.shape(scope), dtype=bool)
        is_default = np.ones(self._nodes.sizes[action], dtype=bool)
        parts: list[tuple[Table, Any]] = [(case.table, np.array(case.actions)) for case in factor.cases]
        for _, actions in parts:
            is_default[actions] = False
        for table, actions in [*parts, (factor.default, np.flatnonzero(is_default) if parts else None)]:
            at = self._grid(scope, {} if actions is None else {action: actions})
            place: Any = ... if actions is None else (..., actions)  # the action is the last axis
            rows, found = tuple(map(at, table.scope)), holds[place]
            for values in self._possible_values(table):
                self.spend(found.size)
                given = {other: values[rows] if other == node else at(other) for other in relation.scope}
                found |= relation.at(given.__getitem__)
            holds[place] = found
        return Relation(scope, holds)

    def _possible_values(self, table: Table) -> Ints:
        """Entry [k, row] is the row's k-th value that has a chance, or else its last."""
        if table not in self._possible:
            *shape, size = table.cells.shape
            self.spend(table.cells.matrix.nnz if isinstance(table.cells, SparseCells) else table.cells.size)
            rows, values = np.divmod(nonzeros(table.cells)[0], size)
            counts = np.bincount(rows, minlength=math.prod(shape))
            self.spend(8 * len(counts) * int(counts.max()))
            ranks = np.minimum(np.arange(counts.max())[:, None], counts - 1)
            self._possible[table] = values[starts_of(counts)[:-1] + ranks].reshape(len(ranks), *shape)
        return self._possible[table]

    def _scope(self, read: Iterable[int]) -> Scope:
        found, waiting = set[int](), list(read)
        while waiting:
            if (node := waiting.pop()) not in found:
                found.add(node)
                waiting += self._sums[node].terms if node in self._sums else ()
        scope = tuple(sorted(found - self._sums.keys()))
        # A node with one value adds an axis all the same, and NumPy indexes with at most 32.
        if math.prod(max(size, 2) for size in self.shape(scope)) > MOST_CELLS:
            raise TooLargeError
        return scope

    def _grid(self, scope: Scope, given: Mapping[int, Ints] | None = None) -> Positions:
        """The positions in each cell of a table over the scope. An axis has all of its own, or those `given`."""
        positions = {
            node: (given or {}).get(node, np.arange(size)).reshape([-1 if axis == node else 1 for axis in scope])
            for node, size in zip(scope, self.shape(scope), strict=True)
        }

        def at(node: int) -> Ints:
            if node not in positions:
                positions[node] = self._sums[node].position(map(at, self._sums[node].terms))
            return positions[node]

        return at

    @cached_property
    def _order(self) -> dict[int, int]:
        """For each node that is drawn, a number above those of its ancestors."""
        nodes = self._nodes
        random = [node for node in range(nodes.n_known, nodes.action) if node not in nodes.decisions]
        parents = {node: self._factors.parents(node) for node in random if node not in nodes.action_sums}
        order = TopologicalSorter(parents).static_order()
        return {node: place for place, node in enumerate(order) if node in parents and node not in self._sums}

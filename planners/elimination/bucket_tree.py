"""Variable elimination: the maximum of a sum of local functions, without listing the states."""

import heapq
import itertools
import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

Scope = tuple[int, ...]
"""Variables in increasing order."""

_CROWD = 64  # a variable with so many neighbours is too wide whoever they are, so they are not looked at


class TooWideError(Exception):
    """Elimination would build a table over the limit."""


@dataclass
class Bucket:
    """Sums its functions and its children's messages over `clique`, and sends on the maximum over `variable`."""

    variable: int | None
    clique: Scope
    parent: int | None = None
    children: list[int] = field(default_factory=list)

    @property
    def separator(self) -> Scope:
        """The scope of its message."""
        return tuple(variable for variable in self.clique if variable != self.variable)


class BucketTree:
    """An elimination order for functions of the given scopes. Children come before their parents;
    the last bucket is a root without variables."""

    def __init__(self, scopes: Iterable[Scope], sizes: Sequence[int], most_cells: int) -> None:
        self.sizes = sizes
        neighbours: dict[int, set[int]] = {}
        for scope in set(scopes):
            for variable in scope:
                neighbours.setdefault(variable, set()).update(set(scope) - {variable})
        self.buckets = [*self._eliminate(neighbours, most_cells), Bucket(None, ())]
        self._place = {bucket.variable: number for number, bucket in enumerate(self.buckets)}
        for number, bucket in enumerate(self.buckets[:-1]):
            bucket.parent = self.home(bucket.separator)
            self.buckets[bucket.parent].children.append(number)

    def home(self, scope: Scope) -> int:
        """The bucket that takes a function of this scope."""
        return min((self._place[variable] for variable in scope), default=len(self.buckets) - 1)

    def shape(self, scope: Scope) -> tuple[int, ...]:
        """That of a table over the scope."""
        return tuple(self.sizes[variable] for variable in scope)

    def maximum(self, functions: Iterable[tuple[Scope, Any]]) -> Any:
        """Tables have one axis for each variable of their scope, after any leading batch axes."""
        waiting: list[list[tuple[Scope, Any]]] = [[] for _ in self.buckets]
        for scope, table in functions:
            waiting[self.home(scope)].append((scope, table))
        for bucket, held in zip(self.buckets[:-1], waiting, strict=False):
            if held:
                total = sum(widen(table, scope, bucket.clique) for scope, table in held)
                axis = bucket.clique.index(bucket.variable) - len(bucket.clique)
                waiting[bucket.parent or 0].append((bucket.separator, np.max(total, axis=axis)))
        return sum(table for _, table in waiting[-1])

    def _eliminate(self, neighbours: dict[int, set[int]], most_cells: int) -> Iterable[Bucket]:
        """Greedy: next comes the variable whose removal joins the fewest pairs, then the smallest table."""

        def cost(variable: int) -> tuple[float, int, int]:
            around = neighbours[variable]
            cells = math.prod(self.sizes[other] for other in (variable, *itertools.islice(around, _CROWD)))
            if cells > most_cells:
                return math.inf, 0, variable
            return sum(len(around - neighbours[other]) - 1 for other in around), cells, variable

        costs = {variable: cost(variable) for variable in neighbours}
        heap = sorted(costs.values())
        while costs:
            entry = heapq.heappop(heap)
            variable = entry[-1]
            if costs.get(variable) != entry:
                continue
            if entry[0] == math.inf:
                raise TooWideError(f"eliminating variables joins {len(neighbours[variable]) + 1} of them in one table")
            around = neighbours.pop(variable)
            del costs[variable]
            for other in around:
                neighbours[other] = (neighbours[other] | around) - {other, variable}
            for other in around.union(*(neighbours[near] for near in around if len(neighbours[near]) < _CROWD)):
                costs[other] = cost(other)
                heapq.heappush(heap, costs[other])
            yield Bucket(variable, tuple(sorted([variable, *around])))


def widen(table: Any, scope: Scope, clique: Scope) -> Any:
    """The table with axes of length 1 for the clique's other variables. Leading batch axes stay."""
    return np.asarray(table)[(..., *(slice(None) if variable in scope else None for variable in clique))]

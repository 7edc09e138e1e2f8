"""What is known before anything is drawn: the state, the step, and sums of those."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from factored_gym.model.factors import Table
from factored_gym.model.network.table_index import TableIndex
from factored_gym.model.nodes import DigitRule, Nodes, Scope, SumRule, digits
from factored_gym.support.arrays import Bools, Ints, sparse_rows, starts_of
from factored_gym.support.errors import InputError
from factored_gym.support.memory import require_memory

Time = int | Ints | None
"""The step of all states of a batch, or of each. None will do wherever nothing reads `fg.STEP`."""


class _Lookups:
    """Terms that each add `adds[position of a variable]` to a row. They come in the order of the rows."""

    def __init__(self, terms: Sequence[tuple[int, int, Any]]) -> None:
        rows, self._variables = np.array([term[:2] for term in terms]).T
        self.rows, heads = np.unique(rows, return_index=True)
        self._adds = np.concatenate([adds for *_, adds in terms])
        self._offsets, self._heads = starts_of([len(adds) for *_, adds in terms])[:-1], heads
        ones = np.ones(len(terms), dtype=self._adds.dtype), np.arange(len(terms)), np.append(heads, len(terms))
        self._adder = None if len(heads) == len(terms) else sparse_rows(ones, (len(heads), len(terms)))

    def totals(self, frame: Ints) -> Any:
        """For each of `rows`."""
        adds = self._adds.take(frame[self._variables] + self._offsets.reshape(-1, *[1] * (frame.ndim - 1)))
        if self._adder is None:
            return adds
        return np.add.reduceat(adds, self._heads) if frame.ndim == 1 else self._adder @ adds


class _Digits:
    """The digits of all chances, worked out together."""

    def __init__(self, rules: Mapping[int, DigitRule]) -> None:
        self._rows, self._is_fine = list(rules), np.array([rule.is_fine for rule in rules.values()])
        terms = [
            (row, *pair)
            for row, rule in enumerate(rules.values())
            for pair in zip(rule.terms, rule.shares, strict=True)
        ]
        self._sides = [_Lookups([(row, term, shares[:, side]) for row, term, shares in terms]) for side in (0, 1)]

    def fill(self, frame: Ints) -> None:
        part, whole = (side.totals(frame) for side in self._sides)
        frame[self._rows] = digits(part, whole, self._is_fine.reshape(-1, *[1] * (frame.ndim - 1)))


class Sums:
    """Sums whose terms are ready, worked out together. A *frame* has a row for each node from `first` on."""

    def __init__(self, sums: Mapping[int, SumRule], first: int = 0) -> None:
        self._rows, rules = np.array(list(sums)) - first, list(sums.values())
        terms = [
            (row, term - first, adds)
            for row, rule in enumerate(rules)
            for term, adds in zip(rule.terms, rule.increments, strict=True)
        ]
        rows, variables = np.array([term[:2] for term in terms]).T
        # An evenly spaced term is linear in its position, so one sparse product adds all of those.
        is_even = [len(adds) > 1 and not np.diff(adds, 2).any() for _, _, adds in terms]
        lines = np.array(
            [(adds[0], adds[1] - adds[0]) if even else (0, 0) for even, (*_, adds) in zip(is_even, terms, strict=True)]
        )
        starts = starts_of(np.bincount(rows))
        self._index = TableIndex(starts, variables, lines[:, 1].copy(), np.add.reduceat(lines[:, 0], starts[:-1]))
        uneven = [term for even, term in zip(is_even, terms, strict=True) if not even]
        self._uneven = _Lookups(uneven) if uneven else None
        self._gapped = [(row, rule.totals) for row, rule in enumerate(rules) if rule.totals[-1] >= len(rule.totals)]

    def fill(self, frame: Ints) -> None:
        """Write the sums' positions into their rows."""
        counts = self._index.cells(frame)
        if self._uneven is not None:
            counts[self._uneven.rows] += self._uneven.totals(frame)
        for row, totals in self._gapped:
            counts[row] = np.searchsorted(totals, counts[row])
        frame[self._rows] = counts


class Known:
    """Extends a batch of states by the rows of the other known nodes."""

    def __init__(self, nodes: Nodes) -> None:
        self._nodes, depths = nodes, dict[int, int]()
        chances = {node: rule for node, rule in nodes.sums.items() if isinstance(rule, DigitRule)}
        for node in sorted(node for node in nodes.sums if node < nodes.n_known and node not in chances):
            depths[node] = 1 + max(depths.get(term, 0) for term in nodes.sums[node].terms)
        layers = itertools.groupby(sorted(depths, key=depths.__getitem__), depths.__getitem__)
        self._sums: list[Sums | _Digits] = [Sums({node: nodes.sums[node] for node in layer}) for _, layer in layers]
        self._sums += [_Digits(chances)] if chances else []

    def __call__(self, states: Ints, t: Time) -> Ints:
        """(variables, ...) -> (known nodes, ...)."""
        nodes = self._nodes
        if nodes.n_known == nodes.n_variables:
            return states
        frame = np.zeros((nodes.n_known, *states.shape[1:]), dtype=np.int64)
        frame[: nodes.n_variables] = states
        if nodes.step is not None:
            if t is None:
                raise InputError(
                    "this model reads fg.STEP, so what happens depends on the step, which is not known here"
                )
            frame[nodes.step] = np.minimum(t, nodes.sizes[nodes.step] - 1)  # the state after the last step has no row
        for sums in self._sums:
            sums.fill(frame)
        return frame


class Conditions:
    """Boolean tables over known nodes, looked up together."""

    def __init__(self, tables: Sequence[Table], nodes: Nodes, known: Known) -> None:
        self._index, arrays = TableIndex.flatten(tables)
        self._values = np.concatenate([np.zeros(0, dtype=bool), *(np.ravel(np.asarray(array)) for array in arrays)])
        scope = {node for table in tables for node in table.scope}
        self._known = known if max(scope, default=0) >= nodes.n_variables else None
        self._reads_step = nodes.step in nodes.without_sums(scope)

    def hold(self, states: Ints, t: Time) -> Bools:
        """(variables, ...) -> (tables, ...)."""
        if self._known is not None:
            states = self._known(states, t if self._reads_step else 0)
        return self._values[self._index.cells(states)]


def over_variables(nodes: Nodes, table: Table, t: int | None = None) -> Table:
    """The table at one step, with each known sum replaced by the variables that it adds up."""
    derived = range(nodes.n_variables, nodes.n_known)
    if not any(node in derived for node in table.scope):
        return table
    parts = (nodes.without_sums([node]) if node in derived else (node,) for node in table.scope)
    axes: Scope = tuple(dict.fromkeys(node for part in parts for node in part))
    scope = tuple(node for node in axes if node != nodes.step)
    row = table.cells.shape[len(table.scope) :]
    require_memory(
        16 * nodes.n_cells(scope) * max(row, default=1), f"a table over the {len(scope)} variables behind a sum"
    )
    positions = [nodes.grid(node, axes, t) for node in table.scope]
    return Table(scope, np.array(table.values[tuple(positions)].reshape(nodes.shape(scope) + row)))

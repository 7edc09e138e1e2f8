"""What is known before anything is drawn: the state, the step, and sums of those."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from factored_gym.model.factors import Table
from factored_gym.model.network.table_index import TableIndex
from factored_gym.model.nodes import Nodes, Scope, SumRule
from factored_gym.support.arrays import Bools, Ints, starts_of
from factored_gym.support.errors import InputError
from factored_gym.support.memory import require_memory

Time = int | Ints | None
"""The step of all states of a batch, or of each. None will do wherever nothing reads `fg.STEP`."""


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
        is_even = [len(set(np.diff(adds).tolist())) == 1 for _, _, adds in terms]
        lines = np.array(
            [(adds[0], adds[1] - adds[0]) if even else (0, 0) for even, (*_, adds) in zip(is_even, terms, strict=True)]
        )
        starts = starts_of(np.bincount(rows))
        self._index = TableIndex(starts, variables, lines[:, 1].copy(), np.add.reduceat(lines[:, 0], starts[:-1]))
        self._uneven = [term for even, term in zip(is_even, terms, strict=True) if not even]
        self._gapped = [(row, rule.totals) for row, rule in enumerate(rules) if rule.totals[-1] >= len(rule.totals)]

    def fill(self, frame: Ints) -> None:
        """Write the sums' positions into their rows."""
        counts = self._index.cells(frame)
        for row, term, increments in self._uneven:
            counts[row] += increments[frame[term]]
        for row, totals in self._gapped:
            counts[row] = np.searchsorted(totals, counts[row])
        frame[self._rows] = counts


class Known:
    """Extends a batch of states by the rows of the other known nodes."""

    def __init__(self, nodes: Nodes) -> None:
        self._nodes, depths = nodes, dict[int, int]()
        for node in sorted(node for node in nodes.sums if node < nodes.n_known):
            depths[node] = 1 + max(depths.get(term, 0) for term in nodes.sums[node].terms)
        layers = itertools.groupby(sorted(depths, key=depths.__getitem__), depths.__getitem__)
        self._sums = [Sums({node: nodes.sums[node] for node in layer}) for _, layer in layers]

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

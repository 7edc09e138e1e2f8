"""Rewrites a model's tables over the variables that a maximum runs over."""

from collections.abc import Iterator

import numpy as np

from factored_gym.model.factors import Table
from factored_gym.model.nodes import DigitRule, Nodes
from factored_gym.planners.elimination import legality
from factored_gym.planners.elimination.bucket_tree import TooWideError

_WIDEST = 1 << 22  # cells; no method that works on tables could use a wider one


class LocalTables:
    """Fixes the step at `t`, and replaces each sum by its terms.

    With `most_cells`, a known sum that would make a table larger stays, as one more variable. `ties` then relaxes the
    rule that it equals its terms, as `legality` relaxes a budget.
    """

    def __init__(self, nodes: Nodes, t: int, most_cells: int | None) -> None:
        self._nodes, self._t, self._most_cells, self._kept = nodes, t, most_cells, list[int]()

    def __call__(self, table: Table) -> Table:
        """Raises TooWideError."""
        nodes = self._nodes
        if not any(node in nodes.sums or node == nodes.step for node in table.scope):
            return table
        axes = nodes.without_sums(table.scope)
        if self._most_cells is not None and nodes.n_cells(set(axes) - {nodes.step}) > self._most_cells:
            parts = ((node,) if node < nodes.n_known else nodes.without_sums([node]) for node in table.scope)
            axes = tuple(dict.fromkeys(node for part in parts for node in part))
            self._kept += [node for node in axes if node in nodes.sums and node not in self._kept]
        scope = tuple(node for node in axes if node != nodes.step)
        if nodes.n_cells(scope) > _WIDEST:
            raise TooWideError("a table reads a sum of too many variables")
        cells = table.values[tuple(nodes.grid(node, axes, self._t) for node in table.scope)]
        shape = [1 if node == nodes.step else nodes.sizes[node] for node in axes]
        return Table(scope, np.array(np.broadcast_to(cells, shape).reshape(nodes.shape(scope))))

    def ties(self) -> Iterator[legality.Slack]:
        """For the sums that have stayed so far. The digit of a chance is not linear in its terms, and is left free."""
        for node in self._kept:  # a term may be a sum that stays too, which lengthens the list
            if not isinstance(rule := self._nodes.sums[node], DigitRule):
                for first, *terms in legality.tie_slacks(node, rule):
                    yield [first, *map(self, terms)]

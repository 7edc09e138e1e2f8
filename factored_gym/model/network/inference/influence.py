"""Which draws can move some nodes by more than rounding. Along a chain of noisy tables, an action's effect dies out.

If two steps are played with the best coupling, a node differs between them with a chance of at most
Σ_parents (chance that the parent differs) · (the largest total variation that this parent causes in the node's tables).
"""

from collections import defaultdict
from functools import cache

import numpy as np

from factored_gym.model.factors import SparseCells, Table
from factored_gym.model.network.inference.links import links_to
from factored_gym.model.network.table_set import TableSet
from factored_gym.model.nodes import Scope

_NEGLIGIBLE = 1e-17  # a change of a probability: a tenth of the rounding of one near 1


class Influence:
    """Bounds that hold in every state and under every action."""

    def __init__(self, tables: TableSet) -> None:
        self._tables, self._pulls = tables, cache(self._pulls_of)

    def factors_that_matter(self, targets: Scope) -> frozenset[int]:
        """Of the targets and their random ancestors: the factors whose tables show in the targets' distribution."""
        tables, reach = self._tables, defaultdict(float, dict.fromkeys(targets, 1.0))
        links = links_to(tables.nodes, targets, tables.factors.parents)
        for node, term in reversed(links):
            pulls = self._pulls(node) if term is None else {tables.nodes.sums[node].terms[term]: 1.0}
            for parent, pull in pulls.items():
                reach[parent] += pull * min(1.0, reach[node])
        return frozenset(tables.factor_of(node) for node, term in links if term is None and reach[node] > _NEGLIGIBLE)

    def _pulls_of(self, node: int) -> dict[int, float]:
        factor = self._tables.factors.factor_of(node)
        parents = self._tables.nodes.random(factor.scope)
        return {parent: max(_largest_variation(table, parent) for table in factor.tables) for parent in parents}


def _largest_variation(table: Table, parent: int) -> float:
    if parent not in table.scope:
        return 0.0
    if isinstance(table.cells, SparseCells):
        return 1.0
    return min(1.0, float(np.ptp(table.cells, axis=table.scope.index(parent)).sum(axis=-1).max()) / 2)

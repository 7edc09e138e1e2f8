"""Variables that can change for good. They split the states into classes, each of which has its own gain."""

import numpy as np

from factored_gym.model.factors import Factors, Table, nonzeros
from factored_gym.support.arrays import Ints, sparse_rows


def one_way_variables(factors: Factors) -> list[int]:
    """Those that can reach a value, leave it and never return, where more than their own value has a say in that."""
    from scipy.sparse.csgraph import connected_components, dijkstra  # slow to import

    found = []
    for variable, factor in enumerate(factors.transitions):
        if variable not in factor.scope or (not factor.cases and factor.scope == (variable,)):
            continue
        size = factors.nodes.sizes[variable]
        now, later = np.hstack([_moves(table, variable) for table in factor.tables])
        graph = sparse_rows((np.ones(len(now)), (now, later)), (size + 1, size + 1))
        classes = connected_components(graph, connection="strong")[1]
        steps = dijkstra(graph, indices=np.flatnonzero(factors.start[variable].values), min_only=True)
        if ((classes[now] != classes[later]) & (steps[now] < np.inf)).any():
            found.append(variable)
    return found


def _moves(table: Table, variable: int) -> Ints:
    """Shape (2, n): from which value to which. Where any value will do, the way leads through one more."""
    size = table.cells.shape[-1]
    rows, later = np.divmod(nonzeros(table.cells)[0], size)
    if table.blank is not None:
        rows, later = np.array([rows, later])[:, ~table.blank.ravel()[rows]]
    if variable in table.scope:
        return np.array([np.unravel_index(rows, table.cells.shape[:-1])[table.scope.index(variable)], later])
    return np.hstack([[np.arange(size), np.full(size, size)], [np.full(len(later), size), later]])

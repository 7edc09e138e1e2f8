"""Counts a model's measures and named rewards in steps that were played."""

import numpy as np

from factored_gym.model.factors import Factors
from factored_gym.model.network.storage import storage_of
from factored_gym.support.arrays import Floats, Ints, expand_runs, starts_of


class Measures:
    """The terms of all measures, looked up together."""

    def __init__(self, factors: Factors) -> None:
        groups = factors.counted.values()
        terms = [term for group in groups for term in group]
        self._n_terms = len(terms)
        self._firsts = starts_of([len(group) for group in groups])[:-1]
        cases = [(number, case) for number, term in enumerate(terms) for case in term.cases]
        self._storage = storage_of([*(term.default for term in terms), *(case.table for _, case in cases)])
        # By action: the terms that it overrides, and with which tables.
        uses = sorted(
            (action, term, table) for table, (term, case) in enumerate(cases, len(terms)) for action in case.actions
        )
        actions, self._terms, self._tables = np.array(uses, dtype=np.int64).reshape(-1, 3).T
        self._starts = np.searchsorted(actions, np.arange(factors.nodes.sizes[-1] + 1))

    def __call__(self, frame: Ints, actions: Ints) -> Floats:
        """Shape (measures, n), from every node's position in n steps."""
        values = self._storage.take(self._storage.index.cells(frame))
        if len(self._terms):
            columns, uses = expand_runs(self._starts, actions)
            values[self._terms[uses], columns] = values[self._tables[uses], columns]
        return np.add.reduceat(values[: self._n_terms], self._firsts)

"""What each choice gains over the default tables in a single state, where the number of NumPy calls is what costs."""

from typing import Any

import numpy as np

from factored_gym.model.expectation.features import Expectation
from factored_gym.model.expectation.products import Products, SparseProducts
from factored_gym.support.arrays import Floats, Ints

_REWARD = -1  # in place of a conjunction's number
# Skipping the products that are 0 pays if there are so many factors in all, from so few rows, of which so many are 0.
_MANY_FACTORS, _FEW_ROWS, _MANY_ZEROS = 4000, 512, 0.25
_SMALL_MATRIX = 4000  # cells: one product with it is faster than the calls of a sparse index


class OneStateGains:
    """The change in  R + Σ_k c_k E[conjunction k]  that each choice makes.

    The change of a product telescopes:  a'b' - ab = (a' - a) b + a' (b' - b).  So each gain is one sum of products of
    table cells and differences of two cells; a changed reward is such a difference alone. All of these must come
    straight from the model's tables: see `suits`.
    """

    def __init__(self, expectation: Expectation) -> None:
        network = expectation.network
        self._storage, self._n_choices = network.storage, len(network.choices)
        cells: list[tuple[Any, int]] = list(expectation.marginals.entries)  # pairs of a table and a place in its row
        differences: dict[tuple[int, int], int] = {}
        summands: list[tuple[tuple[int, ...], int, int]] = []  # rows, choice, conjunction

        def difference(new: int, old: int) -> int:
            """Differences lie before the cells, in reverse, where ~k finds number k."""
            return ~differences.setdefault((new, old), len(differences))

        for choice, rewards in enumerate(network.rewards.changes):
            for variant in expectation.variants_of(choice):
                conjunction = int(expectation.variant_conjunctions[variant])
                new, old = expectation.variant_marginals[variant], expectation.default_marginals[conjunction]
                changed = [place for place in range(len(new)) if new[place] != old[place]]
                summands += [
                    ((*new[:k], difference(new[k], old[k]), *old[k + 1 :]), choice, conjunction) for k in changed
                ]
            for added, removed in rewards:
                cells += [(table, 0) for table in (added, removed) if table is not None]
                row = len(cells) - 1 if removed is None else difference(len(cells) - 2, len(cells) - 1)
                summands.append(((row,), choice, _REWARD))

        summands.sort(key=lambda summand: len(summand[0]))
        self._n_differences = len(differences)
        terms = [tuple(row + len(differences) for row in rows) for rows, _, _ in summands]
        self._products = Products(terms)
        self._choices, self._conjunctions = _columns([summand[1:] for summand in summands])
        # All rows are gathered at once: the differences' new cells, the cells, the differences' old cells.
        new_cells, old_cells = _columns([*reversed(differences)])
        tables, self._shifts = _columns([cells[row] for row in np.r_[new_cells, : len(cells), old_cells]])
        used, self._table_of_row = np.unique(tables, return_inverse=True)
        self._index = network.storage.index.select(used)
        self._dense, self._sparse = None, None
        if len(tables) * network.nodes.n_known <= _SMALL_MATRIX:
            self._dense = network.storage.index.select(tables, self._shifts).as_matrix(network.nodes.n_known)
        if differences and sum(map(len, terms)) > _MANY_FACTORS and len(tables) <= _FEW_ROWS:
            zeros = [np.mean(network.tables[table].entries == 0) for table in used]
            self._sparse = (
                SparseProducts(terms, len(tables), spare=len(tables) - 1) if np.mean(zeros) > _MANY_ZEROS else None
            )

    @staticmethod
    def suits(expectation: Expectation) -> bool:
        """Whether nothing that it needs has to be inferred."""
        network = expectation.network
        return network.joint is None and expectation.marginals.is_direct and network.rewards.readings.is_direct

    def scales(self, coefficients: Floats) -> Floats:
        """The conjunctions' coefficients in the form that `gains` takes."""
        return np.append(coefficients, 1.0)[self._conjunctions]

    def gains(self, known: Ints, scales: Floats) -> Floats:
        """Shape (choices,), for one state as `network.known` extends it."""
        if not len(self._choices):
            return np.zeros(self._n_choices)
        if self._dense is None:
            cells = self._index.cells(known).take(self._table_of_row) + self._shifts
        else:
            cells = self._dense[0].dot(known) + self._dense[1]
        rows = self._storage.take(cells)
        rows[: self._n_differences] -= rows[len(rows) - self._n_differences :]
        if self._sparse is None:
            choices, summands = self._choices, self._products(rows) * scales
        else:
            kept, products = self._sparse(rows)
            choices, summands = self._choices.take(kept), products * scales.take(kept)
        return np.bincount(choices, summands, self._n_choices).astype(float, copy=False)  # ints, if there are none


def _columns(pairs: list[tuple[int, int]]) -> Ints:
    return np.array(pairs, dtype=np.int64).reshape(-1, 2).T.copy()

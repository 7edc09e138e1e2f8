"""What each choice gains over the default tables in a single state, where the number of NumPy calls is what costs."""

from typing import Any

import numpy as np

from factored_gym.model.expectation.features import Expectation
from factored_gym.model.expectation.products import Products
from factored_gym.support.arrays import Floats, Ints

_REWARD = -1  # in place of a conjunction's number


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
        self._products = Products([tuple(row + len(differences) for row in rows) for rows, _, _ in summands])
        self._choices, self._conjunctions = _columns([summand[1:] for summand in summands])
        # All rows are gathered at once: the differences' new cells, the cells, the differences' old cells.
        new_cells, old_cells = _columns([*reversed(differences)])
        tables, self._shifts = _columns([cells[row] for row in np.r_[new_cells, : len(cells), old_cells]])
        used, self._table_of_row = np.unique(tables, return_inverse=True)
        self._index = network.storage.index.select(used)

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
        cells = self._index.cells(known).take(self._table_of_row)
        cells += self._shifts
        rows = self._storage.take(cells)
        rows[: self._n_differences] -= rows[len(rows) - self._n_differences :]
        gains: Any = np.bincount(self._choices, self._products(rows) * scales, self._n_choices)
        return gains


def _columns(pairs: list[tuple[int, int]]) -> Ints:
    return np.array(pairs, dtype=np.int64).reshape(-1, 2).T.copy()

"""A step is simulated in stages: each looks up all the factors whose parents are ready, in one go."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from factored_gym.model.building.wiring import acyclic_order
from factored_gym.model.network.known import Sums
from factored_gym.model.network.storage import Storage
from factored_gym.model.network.table_index import TableIndex
from factored_gym.model.network.table_set import TableSet
from factored_gym.support.arrays import Floats, Ints, expand_runs, starts_of

# Bounds the per-action indexes, which together would be quadratic in the size of a model.
_CACHED_TERMS = 1 << 20


def drawer(storage: Storage, sizes: Sequence[int]) -> Callable[[Ints, Floats], Ints]:
    """(rows of probabilities, uniforms) -> drawn positions, for nodes of these sizes. Equal sizes go together.

    The size 0 stands for a node whose rows all have only one possible value.
    """

    def of_size(size: int) -> Callable[[Ints, Floats], Ints]:
        if size:
            return partial(storage.draw, size=size)
        return lambda rows, uniforms: storage.certain(rows).astype(np.int64, copy=False)

    lengths = np.array(sizes)
    groups = [(np.flatnonzero(lengths == size), of_size(int(size))) for size in np.unique(lengths)]
    if len(groups) == 1:
        return groups[0][1]

    def draw(rows: Ints, uniforms: Floats) -> Ints:
        drawn = np.empty(uniforms.shape, dtype=np.int64)
        for members, of_group in groups:
            drawn[members] = of_group(rows[members], uniforms[members])
        return drawn

    return draw


class Stage:
    """Draws the nodes `drawn`, pays the reward factors `paid`, and then works out `sums`."""

    def __init__(
        self, tables: TableSet, drawn: Sequence[int], paid: Sequence[int] = (), sums: Sequence[int] = ()
    ) -> None:
        self.nodes, self.n_drawn = np.array(drawn, dtype=np.int64), len(drawn)
        self.uniforms = np.array([tables.uniform_of(node) for node in drawn], dtype=np.int64)
        is_random = [
            tables.factor_of(node) in tables.random_factors or tables.nodes.sizes[node] in tables.storage.sparse_sizes
            for node in drawn
        ]
        self.draw = drawer(tables.storage, np.multiply(tables.nodes.shape(drawn), is_random).tolist())
        self.sums = Sums({node: tables.nodes.sums[node] for node in sums}) if sums else None
        self._index = tables.storage.index
        self._factors = np.array([*map(tables.factor_of, drawn), *paid], dtype=np.int64)
        self._defaults = self._index.select(self._factors)
        self._action_indexes: dict[int, TableIndex] = {}

        row_of_factor = np.full(tables.n_factors, -1)
        row_of_factor[self._factors] = np.arange(len(self._factors))
        rows = row_of_factor[tables.table_factors[tables.override_tables]]
        self._override_starts = starts_of(rows >= 0)[tables.override_starts]
        self._override_rows, self._override_tables = rows[rows >= 0], tables.override_tables[rows >= 0]
        used, self._override_places = np.unique(self._override_tables, return_inverse=True)
        self._overrides = self._index.select(used)

    def cells(self, frame: Ints, actions: Ints) -> Ints:
        """Where in the storage each factor's row lies, shape (factors, n): those drawn, then those paid."""
        frame = np.ascontiguousarray(frame)
        cells = self._defaults.cells(frame)
        if not len(self._override_rows):
            return cells
        columns, entries = expand_runs(self._override_starts, actions)
        if len(columns):
            overriding = self._overrides.paired_cells(self._override_places[entries], frame, columns)
            cells.put(self._override_rows[entries] * len(actions) + columns, overriding)
        return cells

    def cells_of_one(self, frame: Ints, action: int) -> Ints:
        """`cells` for one state, in as few NumPy calls as possible."""
        index = self._action_indexes.get(action)
        if index is not None:
            return index.cells(frame)
        entries = slice(self._override_starts[action], self._override_starts[action + 1])
        rows, overriding = self._override_rows[entries], self._override_tables[entries]
        if len(self._action_indexes) * self._defaults.n_terms < _CACHED_TERMS:
            tables = self._factors.copy()
            tables[rows] = overriding
            self._action_indexes[action] = self._index.select(tables)
        cells = self._defaults.cells(frame)
        cells[rows] = self._index.select(overriding).cells(frame)
        return cells


def stages_of(tables: TableSet, *, pay: bool = True) -> list[Stage]:
    """The stages of a step. Each node, and with `pay` each reward term, is in the first after all that it reads."""
    factors, nodes = tables.factors, tables.nodes
    parents = {node: nodes.random(factors.parents(node)) for node in range(nodes.n_known, nodes.action)}
    drawn, paid, sums = (defaultdict[int, list[int]](list) for _ in range(3))
    done = dict.fromkeys([*nodes.decisions, *nodes.action_sums], -1)  # these are given
    for node in acyclic_order(parents) if any(parents.values()) else parents:
        if node in done:
            continue
        if node in nodes.sums:  # at the end of the stage that draws its last term
            done[node] = max(0, *(done[term] + (term in nodes.sums) for term in parents[node]))
        else:
            done[node] = 1 + max((done[parent] for parent in parents[node]), default=-1)
        (sums if node in nodes.sums else drawn)[done[node]].append(node)
    for number, factor in zip(tables.reward_factors, factors.rewards if pay else (), strict=pay):
        paid[1 + max((done[node] for node in nodes.random(factor.scope)), default=-1)].append(number)
    return [Stage(tables, sorted(drawn[k]), paid[k], sums[k]) for k in range(1 + max([*drawn, *paid, *sums]))]

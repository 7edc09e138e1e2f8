"""Estimates a query from a fixed set of scenarios, which every state and action shares."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from factored_gym.model.network.inference.links import Link
from factored_gym.model.network.inference.program import KNOWN, Operation, Program
from factored_gym.model.network.inference.readouts import Readout, Target, Targets, shape_of
from factored_gym.model.network.table_set import TableSet
from factored_gym.support.arrays import Floats, Ints

N_SCENARIOS = 64
"""Shared and stratified numbers make most errors cancel between actions; time grows in step with this."""

_LOOKUP_WORK = 4  # a gather or an index takes as long as so many multiplications


def sampling_work_of(links: Sequence[Link], n_cells: int) -> int:
    """About the multiplications for one state, if no other query shares a draw: three lookups for each link."""
    return N_SCENARIOS * (3 * _LOOKUP_WORK * len(links) + n_cells)


class Sampling:
    """Adds the operations of queries to a program. A node's positions have shape (scenarios, n)."""

    def __init__(self, tables: TableSet, program: Program) -> None:
        self._tables, self._nodes, self._storage, self._program = tables, tables.nodes, tables.storage, program

    def compile(
        self, links: Sequence[Link], table_of: Callable[[int], int], targets: Targets, reward: int | None
    ) -> int:
        """The operation that estimates the targets' joint distribution or the reward's expectation."""
        nodes, positions, chances = self._nodes, dict[int, int](), dict[Target, int]()
        read = {parent for link in links for parent in self._tables.factors.parents(link.node) if targets}
        for node, term in links:
            if term is None and node in targets and node not in read:  # nothing reads it, so it need not be drawn
                chances[node] = self._add(self._row, nodes.sizes[node], self._cells(table_of(node), positions))
            elif term is None:
                positions[node] = self._add(self._draw, node, self._cells(table_of(node), positions))
            elif term + 1 == len(nodes.sums[node].terms):
                positions[node] = self._sum(node, positions)
        if reward is not None:
            return self._add(self._mean, None, self._cells(reward, positions))
        rows = [chances.get(target) or self._read(target, positions) for target in targets]
        cells = math.prod(shape_of(nodes, targets))
        return self._program.add(("joint", *rows), lambda: Operation(_joint, tuple(rows), cells, cells * N_SCENARIOS))

    def _read(self, target: Target, positions: dict[int, int]) -> int:
        if not isinstance(target, Readout):
            return self._add(_one_hot, self._nodes.sizes[target], positions[target])
        inputs, cells = tuple(positions[node] for node in target.nodes), N_SCENARIOS * target.table.shape[-1]
        operation = Operation(
            lambda *drawn: np.moveaxis(target.table[drawn], -1, 0), inputs, cells, _LOOKUP_WORK * cells
        )
        return self._program.add((target, inputs), lambda: operation)

    def _add(self, function: Callable[..., Any], setting: Any, *inputs: int) -> int:
        cells = N_SCENARIOS * (setting if function in (self._row, _one_hot) else 1)
        operation = Operation(partial(function, setting), inputs, cells, _LOOKUP_WORK * cells * len(inputs))
        return self._program.add((function, setting, inputs), lambda: operation)

    def _cells(self, table: int, positions: dict[int, int]) -> int:
        parents = self._nodes.random(self._tables.tables[table].scope)
        return self._add(self._find, table, KNOWN, *(positions[parent] for parent in parents))

    def _sum(self, node: int, positions: dict[int, int]) -> int:
        """Added in pairs, so that a change in one term repeats few additions."""
        terms = enumerate(self._nodes.sums[node].terms)
        totals = [self._add(self._increment, (node, k), positions.get(term, KNOWN)) for k, term in terms]
        while len(totals) > 1:
            pairs = [totals[k : k + 2] for k in range(0, len(totals), 2)]
            totals = [self._add(_plus, None, *pair) if len(pair) == 2 else pair[0] for pair in pairs]
        return self._add(self._position, node, totals[0])

    def _find(self, table: int, known: Ints, *parents: Ints) -> Ints:
        (offset, strides), drawn = self._storage.index.formula(table), iter(parents)
        cells = np.full((N_SCENARIOS, known.shape[1]), offset)
        for node, stride in zip(self._tables.tables[table].scope, strides, strict=False):
            cells += stride * (known[node] if node < self._nodes.n_known else next(drawn))
        return cells

    def _draw(self, node: int, rows: Ints) -> Ints:
        uniforms = np.broadcast_to(self._uniforms[self._tables.uniform_of(node), :, None], rows.shape)
        return self._storage.draw(rows, uniforms, self._nodes.sizes[node])

    def _row(self, size: int, rows: Ints) -> Floats:
        return self._storage.take(np.add.outer(np.arange(size), rows))

    def _mean(self, _: None, cells: Ints) -> Floats:
        return self._storage.take(cells).mean(axis=0)

    def _increment(self, place: tuple[int, int], positions: Ints) -> Ints:
        rule = self._nodes.sums[place[0]]
        term = rule.terms[place[1]]
        return rule.increments[place[1]][positions[term] if term < self._nodes.n_known else positions]

    def _position(self, node: int, totals: Ints) -> Ints:
        possible = self._nodes.sums[node].totals
        return totals if possible[-1] < len(possible) else np.searchsorted(possible, totals)

    @cached_property
    def _uniforms(self) -> Floats:
        """A Latin hypercube, shape (draws, scenarios). Its seed is fixed, so a saved plan acts as it did."""
        random = np.random.RandomState(0)  # the one generator whose stream NumPy promises to keep
        strata = random.random_sample((self._tables.n_draws, N_SCENARIOS)).argsort(axis=1)
        return (strata + random.random_sample(strata.shape)) / N_SCENARIOS


def _plus(_: None, first: Ints, second: Ints) -> Ints:
    return first + second


def _one_hot(size: int, positions: Ints) -> Floats:
    return 1.0 * np.equal.outer(np.arange(size), positions)


def _joint(*rows: Floats) -> Floats:
    """(values, scenarios, n) for each target -> (values, ..., values, n)."""
    operands: list[Any] = [part for axis, row in enumerate(rows) for part in (row, [axis + 2, 0, 1])]
    return np.einsum(*operands, [*range(2, len(rows) + 2), 1]) / N_SCENARIOS

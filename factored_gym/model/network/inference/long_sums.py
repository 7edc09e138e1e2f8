"""Finds the rewards on a long sum whose terms are independent given a few shared nodes, and compiles their queries.

A random node is *shared* if two terms descend from it, or if the rest of the reward does. All other ancestors of a term
are its *private* nodes, and are summed out once, into a table over the known nodes and the cases of the shared ones.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from factored_gym.model.factors import Table
from factored_gym.model.network.inference.fourier import MOST_CHANGES, Spectrum, Term, Variants
from factored_gym.model.network.inference.links import links_to
from factored_gym.model.network.inference.program import KNOWN, MOST_AXES, Operation, Program, TooWideError
from factored_gym.model.network.table_set import TableSet
from factored_gym.model.nodes import Nodes, Scope
from factored_gym.support.arrays import Floats, Ints

_LEAST_TERMS = 24  # elimination is as fast on fewer
_MOST_CASES = 64  # work grows in step with the cases, while elimination may need only a few shared nodes at a time
_WIDEST_TERM = 1 << 18  # cells that summing out one term's private nodes may span
_SPECTRUM_CELLS = 1 << 23  # complex numbers in the tables of all spectra together: 128 MiB
_LONGEST_RANGE = 1 << 16  # of the totals, with the gaps between them
# The error is about 1e-14 of the largest reward. Up to this many times a typical one, eight digits of that are left.
_LARGEST_SPREAD = 1e6
_LEAP = 1e3  # from one size of reward to the next larger: no smooth function of a long sum grows so fast
_DUST = 1e-12  # what rounding leaves of a reward that was meant to be 0
_BLAS_SPEEDUP = 8  # a product of matrices multiplies so many times as fast as elimination does

Overrides = tuple[tuple[int, int], ...]
Distribution = Callable[[Scope, Mapping[int, int]], tuple[int, bool]]
"""From random nodes and overrides to the operation that gives their joint distribution, and whether it samples."""


class Found(NamedTuple):
    """Where a query's answer is."""

    operation: int
    cell: int
    is_sampled: bool


@dataclass(frozen=True, eq=False)
class _Layout:
    """How the terms of the sum `node` depend on each other, under any action."""

    node: int
    terms: list[tuple[int, Ints]]
    """Each term's node, and what its values add."""
    private: list[Scope]
    """For each term, its private nodes."""
    term_of: dict[int, int]
    """For the factor of each private node, the number of its term."""
    conditions: Scope
    """The shared nodes that a term or the reward reads. Their values make the cases."""


class LongSums:
    """Adds the operations of queries to a program. One operation answers all that differ in only a few terms."""

    def __init__(self, tables: TableSet, program: Program, distribution: Distribution, tabulated_cells: int) -> None:
        self._tables, self._nodes, self._program = tables, tables.nodes, program
        self._distribution, self._tabulated_cells, self._room = distribution, tabulated_cells, _SPECTRUM_CELLS
        self._layout, self._rewards = cache(self._layout_of), cache(self._rewards_of)
        self._term, self._spectrum = cache(self._term_of), cache(self._spectrum_of)

    def compile(self, reward: int, overrides: Mapping[int, int]) -> Found | None:
        """The expectation of a reward's table; None if this method does not suit it."""
        layout = self._layout(self._nodes.random(self._tables.tables[reward].scope))
        if layout is None or (rewards := self._rewards(layout, reward)) is None:
            return None
        changed = _by_term(layout, overrides.items())
        is_near = len(changed) <= MOST_CHANGES
        try:
            changes = {k: self._term(layout, k, tables) for k, tables in changed.items()} if is_near else {}
        except TooWideError:
            return None
        base = () if is_near else tuple(pair for tables in changed.values() for pair in tables)
        if (made := self._spectrum(layout, base)) is None:
            return None
        spectrum, transform = made
        inputs, is_sampled = [KNOWN, transform], False
        if layout.conditions:
            chances, is_sampled = self._distribution(layout.conditions, overrides)
            inputs.append(chances)
        cells = spectrum.cells + 2 * spectrum.n_cases * spectrum.width
        number = self._program.add(
            ("variants", reward, *inputs), lambda: Operation(Variants(spectrum, rewards), tuple(inputs), cells, cells)
        )
        operation = self._program.operations[number]
        assert isinstance(operation.function, Variants)
        work = operation.work + 2 * spectrum.cells // _BLAS_SPEEDUP
        self._program.operations[number] = operation._replace(cells=operation.cells + 4, work=work)
        return Found(number, operation.function.add(changes), is_sampled)

    def _layout_of(self, scope: Scope) -> _Layout | None:
        nodes, parents = self._nodes, self._tables.factors.parents
        sums = {node: _flat_terms(nodes, node) for node in scope if node in nodes.sums}
        node = max(sums, key=lambda node: len(sums[node]), default=None)
        if node is None or len(terms := [term for term, _ in sums[node]]) < _LEAST_TERMS:
            return None

        def ancestry(*roots: int) -> Scope:
            return tuple(dict.fromkeys(link.node for link in links_to(nodes, roots, parents)))

        others = [other for other in scope if other != node]
        ancestries = [ancestry(term) for term in terms]
        readers = Counter(ancestor for ancestors in ancestries for ancestor in ancestors)
        shared = {*ancestry(*others), *(ancestor for ancestor, count in readers.items() if count > 1)}
        private = [tuple(ancestor for ancestor in ancestors if ancestor not in shared) for ancestors in ancestries]
        drawn = [ancestor for ancestors in private for ancestor in ancestors]
        read = {*others, *terms, *(parent for ancestor in drawn for parent in parents(ancestor))}
        conditions = tuple(sorted(read & shared))
        if node in shared or nodes.n_cells(conditions) > _MOST_CASES or not nodes.sums.keys().isdisjoint(drawn):
            return None
        read.update(parent for ancestor in shared for parent in parents(ancestor))
        if nodes.n_cells(other for other in read if other < nodes.n_known) <= self._tabulated_cells:
            return None  # a table of the answer is faster still, and ALP can use it
        term_of = {self._tables.factor_of(ancestor): k for k, ancestors in enumerate(private) for ancestor in ancestors}
        return _Layout(node, sums[node], private, term_of, conditions)

    def _rewards_of(self, layout: _Layout, reward: int) -> Table | None:
        """With an axis of cases and one of all totals; None if its large entries would drown the ordinary rewards."""
        table, totals = self._tables.tables[reward], self._nodes.sums[layout.node].totals
        if totals[-1] >= _LONGEST_RANGE or np.abs(table.entries).max() > _LARGEST_SPREAD * self._typical_reward:
            return None
        try:
            by_value = self._by_case(layout, [(table, table.scope)], layout.node)
        except TooWideError:
            return None
        if by_value.cells.size // len(totals) * totals[-1] > _SPECTRUM_CELLS:
            return None
        by_total = np.zeros((*by_value.cells.shape[:-1], totals[-1] + 1))
        by_total[..., totals] = by_value.values
        return Table(by_value.scope, by_total)

    @cached_property
    def _typical_reward(self) -> float:
        """The least, over the reward's tables, of the size of an ordinary entry."""
        tables = (table for factor in self._tables.factors.rewards for table in factor.tables)
        return min(_ordinary_size(table.entries) for table in tables)

    def _term_of(self, layout: _Layout, k: int, overrides: Overrides) -> Term:
        (term, increments), chosen, factors = layout.terms[k], dict(overrides), []
        for node in layout.private[k]:
            factor = self._tables.factor_of(node)
            table = self._tables.tables[chosen.get(factor, factor)]
            factors.append((table, (*table.scope, node)))
        if factors:
            return Term(self._by_case(layout, factors, term), increments)
        # The term is known or shared, so it is certain in each case. The sum's own node names its copy.
        copy = Table((term,), np.eye(self._nodes.sizes[term]))
        return Term(self._by_case(layout, [(copy, (term, layout.node))], layout.node), increments)

    def _by_case(self, layout: _Layout, factors: Sequence[tuple[Table, Scope]], last: int) -> Table:
        """The product of tables with these axes, summed down to the known nodes, the cases and `last`."""
        sizes = {node: self._nodes.sizes[node] for node in layout.conditions}
        for table, axes in factors:
            sizes.update(zip(axes, table.cells.shape, strict=True))
        if np.prod(list(sizes.values()), dtype=float) > _WIDEST_TERM or max(len(sizes), len(factors)) > MOST_AXES:
            raise TooWideError
        known, label = tuple(node for node in sizes if node < self._nodes.n_known), list(sizes).index
        operands: list[Any] = [np.ones(self._nodes.shape(layout.conditions)), list(map(label, layout.conditions))]
        for table, axes in factors:
            operands += [table.values, list(map(label, axes))]
        product: Floats = np.einsum(*operands, list(map(label, (*known, *layout.conditions, last))))
        return Table(known, product.reshape(*self._nodes.shape(known), -1, sizes[last]))

    def _spectrum_of(self, layout: _Layout, overrides: Overrides) -> tuple[Spectrum, int] | None:
        """With its operation; None if it is too large."""
        changed = _by_term(layout, overrides)
        try:
            terms = [self._term(layout, k, changed.get(k, ())) for k in range(len(layout.private))]
            spectrum = Spectrum(terms, self._room)
        except TooWideError:
            return None
        self._room -= spectrum.n_cells
        work = len(terms) * spectrum.cells // 2  # in long rows, which are added about twice as fast
        operation = Operation(spectrum, (KNOWN,), 2 * spectrum.cells + 3 * len(terms), work)
        return spectrum, self._program.add(("spectrum", layout, overrides), lambda: operation)


def _flat_terms(nodes: Nodes, node: int) -> list[tuple[int, Ints]]:
    """A sum's terms and their increments, with each random sum among them replaced by its own terms."""
    flat = []
    for term, increments in zip(nodes.sums[node].terms, nodes.sums[node].increments, strict=True):
        if term in nodes.sums and nodes.random([term]) and len(increments) > 1:
            totals = nodes.sums[term].totals
            slope = (increments[-1] - increments[0]) // totals[-1]
            if np.array_equal(increments, increments[0] + slope * totals):
                flat += [(inner, slope * adds - (slope * adds).min()) for inner, adds in _flat_terms(nodes, term)]
                continue
        flat.append((term, increments))
    return flat


def _ordinary_size(entries: Floats) -> float:
    """The median size of what is not 0; or less, if the sizes leap to a penalty that fills most of the table."""
    sizes = np.sort(np.abs(entries[entries != 0]))
    if not len(sizes):
        return np.inf
    leaps = (sizes[1:] / _LEAP > sizes[:-1]) & (sizes[:-1] > _DUST * min(1, sizes[-1]))
    return float(sizes[:-1][leaps].min(initial=sizes[(len(sizes) - 1) // 2]))


def _by_term(layout: _Layout, overrides: Iterable[tuple[int, int]]) -> dict[int, Overrides]:
    """The overrides of private nodes, by the number of their term."""
    changed: dict[int, Overrides] = {}
    for factor, table in overrides:
        if (k := layout.term_of.get(factor)) is not None:
            changed[k] = (*changed.get(k, ()), (factor, table))
    return changed

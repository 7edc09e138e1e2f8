"""Variable elimination over the links of a query, for a batch of states at once.

A *sweep* takes the links in order, keeps their tables as separate pieces, and sums a node out once no later link reads
it. Nodes that are independent thus stay in separate pieces, and a shared one is conditioned on until its last reader.
A sum is a chain of running totals, so adding a term is a convolution.

A query is swept forwards up to the last table that an action overrides, and backwards from its own end. Queries share
the operations of equal sweeps, so n actions that each change one of n terms cost about three sweeps, not n.
"""

import math
import string
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from factored_gym.model.factors import SparseCells, nonzeros
from factored_gym.model.network.inference.links import Link
from factored_gym.model.network.inference.program import KNOWN, MOST_AXES, Contraction, Operation, Program, TooWideError
from factored_gym.model.network.inference.readouts import Fuser, Readout, Targets
from factored_gym.model.network.table_set import TableSet
from factored_gym.support.arrays import Floats, Ints, totals_after

_LETTERS = string.ascii_uppercase + string.ascii_lowercase  # "z" is the batch, and "y" is left for `Schedule`
_SHORT_SWEEP = 2  # links; so few are not worth sharing between actions
_LARGEST_DENSE_COPY = 1 << 18  # cells of a sparse table; a larger one is unpacked for each batch of states

Axis = Hashable
"""A random node; a readout; (sum, k), its running total before term k; or (sum, k, "term"), a term that is known."""


class Piece(NamedTuple):
    """An operation whose result has these axes, and then the batch. An axis that is named twice means a diagonal."""

    operation: int
    axes: tuple[Axis, ...]


@dataclass(eq=False)
class _Part:
    """What a link brings: new pieces, and perhaps an addition whose axes are (before, term, after)."""

    pieces: tuple[Piece, ...]
    axes: tuple[Axis, ...]
    addition: Link | None = None


@dataclass(eq=False)
class _Sweep:
    pieces: tuple[Piece, ...] = ()
    work: int = 0
    onward: dict[Hashable, "_Sweep"] = field(default_factory=dict)


class Elimination:
    """Adds the operations of queries to a program. No operation may span more than `widest` cells."""

    def __init__(self, tables: TableSet, program: Program, fuse: Fuser, widest: int) -> None:
        self._fuse = fuse
        self._tables, self._nodes, self._program, self._widest = tables, tables.nodes, program, widest
        self._sizes: dict[Axis, int] = dict(enumerate(self._nodes.sizes))
        self._start = _Sweep()
        self._table_part, self._addition_part = cache(self._table_part_of), cache(self._addition_part_of)
        self._running_totals, self._readout_part = cache(self._running_totals_of), cache(self._readout_part_of)

    def compile(
        self, links: Sequence[Link], table_of: Callable[[int], int], targets: Targets, reward: int | None
    ) -> tuple[int, int]:
        """The operation that gives the targets' joint distribution or the reward's expectation, and its work."""
        parts, meeting = list[_Part](), 0
        readouts = [target for target in targets if isinstance(target, Readout)]
        # Where nothing else reads a readout's one node, its table can give the expectations straight away.
        read = {parent for link in links if readouts for parent in self._tables.factors.parents(link.node)}
        fused = {
            readout.nodes[0]: readout
            for readout in readouts
            if len(readout.nodes) == 1 and readout.nodes[0] not in read
        }
        for link in links:
            if link.term is not None:
                parts.append(self._addition_part(link))
                continue
            parts.append(self._table_part(table_of(link.node), fused.get(link.node, link.node)))
            meeting = len(parts) if table_of(link.node) >= self._tables.n_factors else meeting
        if reward is not None:
            return self._join([*parts, self._table_part(reward, None)], meeting, targets)
        parts += [self._readout_part(readout) for readout in readouts if readout not in fused.values()]
        # A sum can be swept backwards only from something that reads it.
        if 0 < meeting < len(parts) - _SHORT_SWEEP and self._nodes.sums.keys().isdisjoint(targets):
            with suppress(TooWideError):  # backwards, the targets are open all the way
                return self._join(parts, meeting, targets)
        return self._join(parts, len(parts), targets)

    def _join(self, parts: list[_Part], meeting: int, targets: Targets) -> tuple[int, int]:
        """Sweeps the parts before `meeting` forwards, and the others backwards."""
        kept: dict[Axis, int] = dict.fromkeys(targets, -1)
        last = {axis: place for place, part in enumerate(parts) for axis in part.axes}
        first = {axis: place for place, part in reversed(list(enumerate(parts))) for axis in part.axes}
        forward = self._sweep(parts, range(meeting), last | kept, is_forward=True)
        backward = self._sweep(parts, range(len(parts) - 1, meeting - 1, -1), first | kept, is_forward=False)
        joined = _Sweep(forward.pieces + backward.pieces, forward.work + backward.work)
        self._sum_out(joined, {axis: None for piece in joined.pieces for axis in piece.axes if axis not in targets})
        return self._product(joined, joined.pieces, tuple(targets)).operation, joined.work

    def _sweep(self, parts: list[_Part], places: range, closing: dict[Axis, int], *, is_forward: bool) -> _Sweep:
        sweep = self._start
        for place in places:
            part = parts[place]
            closed = tuple([axis for axis in part.axes if closing[axis] == place])
            if (key := (part, closed, is_forward)) not in sweep.onward:
                onward = _Sweep(sweep.pieces + part.pieces, sweep.work)
                onward.work += sum(self._program.operations[piece.operation].work for piece in part.pieces)
                if part.addition is not None:
                    self._add(onward, part, is_forward=is_forward)
                self._sum_out(onward, closed)
                sweep.onward[key] = onward
            sweep = sweep.onward[key]
        return sweep

    def _add(self, sweep: _Sweep, part: _Part, *, is_forward: bool) -> None:
        """Restates what is known of one running total in terms of the other total and the term."""
        assert part.addition is not None
        link, (before, term, after) = part.addition, part.axes
        source, target = (before, after) if is_forward else (after, before)
        holding = [piece for piece in sweep.pieces if source in piece.axes]
        others = tuple(dict.fromkeys(axis for piece in holding for axis in piece.axes if axis != source))
        if holding:
            merged = self._product(sweep, holding, (source, *others))
        else:  # the first term, whose total so far is 0 for certain
            merged = self._constant((source,), np.ones((1, 1)))
        axes = (target, term, *others)
        cells = self._cells(axes)

        def make() -> Operation:
            assert link.term is not None
            totals = self._running_totals(link.node)[link.term : link.term + 2]
            increments = self._nodes.sums[link.node].increments[link.term]
            ends = (totals[0], totals[1], -increments) if is_forward else (totals[1], totals[0], increments)
            function, is_view = _shifter(*ends)
            size = self._cells(merged.axes) if is_view else cells
            return Operation(function, (merged.operation,), size, size)

        shifted = Piece(self._program.add(("shift", merged.operation, link, is_forward), make), axes)
        sweep.pieces = (*(piece for piece in sweep.pieces if source not in piece.axes), shifted)

    def _sum_out(self, sweep: _Sweep, axes: Iterable[Axis]) -> None:
        """Greedy: next comes the axis that leaves the smallest piece."""
        closing = dict.fromkeys(axes)
        while True:
            buckets = defaultdict(list)
            for piece in sweep.pieces:
                for axis in closing.keys() & piece.axes:
                    buckets[axis].append(piece)
            if not buckets:
                return
            left = {
                axis: tuple(dict.fromkeys(other for piece in buckets[axis] for other in piece.axes if other != axis))
                for axis in closing
                if axis in buckets
            }
            axis = min(left, key=lambda axis: math.prod(self._sizes[other] for other in left[axis]))
            kept = [piece for piece in sweep.pieces if axis not in piece.axes]
            sweep.pieces = (*kept, self._product(sweep, buckets[axis], left[axis]))

    def _product(self, sweep: _Sweep, pieces: Sequence[Piece], axes: tuple[Axis, ...]) -> Piece:
        """The pieces multiplied, smallest first, and summed over all but `axes`."""
        ordered = sorted(pieces, key=lambda piece: self._cells(piece.axes))
        while len(ordered) > 2:
            pair = ordered[:2]
            ordered[:2] = [self._contract(sweep, pair, tuple(dict.fromkeys(pair[0].axes + pair[1].axes)))]
        return ordered[0] if len(ordered) == 1 and ordered[0].axes == axes else self._contract(sweep, ordered, axes)

    def _contract(self, sweep: _Sweep, pieces: Sequence[Piece], axes: tuple[Axis, ...]) -> Piece:
        spanned = tuple(dict.fromkeys(axis for piece in pieces for axis in piece.axes))
        work, letters = self._cells(spanned), dict(zip(spanned, _LETTERS, strict=False))
        groups = (*(piece.axes for piece in pieces), axes)
        spelled = ["".join(map(letters.__getitem__, group)) + "z" for group in groups]
        formula, inputs = ",".join(spelled[:-1]) + "->" + spelled[-1], tuple(piece.operation for piece in pieces)
        sweep.work += work

        def make() -> Operation:
            shapes = tuple(tuple([self._sizes[axis] for axis in group]) for group in groups)
            return Operation(partial(np.einsum, formula), inputs, self._cells(axes), work, Contraction(formula, shapes))

        return Piece(self._program.add((formula, inputs), make), axes)

    def _cells(self, axes: Sequence[Axis]) -> int:
        cells = math.prod(self._sizes[axis] for axis in axes)
        if cells > self._widest or len(axes) > MOST_AXES:
            raise TooWideError
        return cells

    def _table_part_of(self, number: int, drawn: int | Readout | None) -> _Part:
        table = self._tables.tables[number]
        if isinstance(drawn, Readout):
            if (fused := self._fuse(drawn, table)) is None:
                raise TooWideError
            table, self._sizes[drawn] = fused, drawn.table.shape[-1]
        last = () if drawn is None else (drawn,)
        labels, axes = (*table.scope, *last), (*self._nodes.random(table.scope), *last)
        known = [node for node in table.scope if node not in axes]
        cells = self._cells(axes)

        def make() -> Operation:
            order = [labels.index(label) for label in (*axes, *known)]
            if isinstance(table.cells, SparseCells) and table.cells.size > _LARGEST_DENSE_COPY and known:
                return Operation(_sparse_selector(table.cells, order, known), (KNOWN,), cells, cells)
            columns = table.values.transpose(order).reshape(*(self._sizes[axis] for axis in axes), -1)
            return Operation(selector(columns, known, self._nodes.shape(known)), (KNOWN,), cells, cells)

        return _Part((Piece(self._program.add(("table", number, drawn), make), axes),), axes)

    def _readout_part_of(self, readout: Readout) -> _Part:
        axes, self._sizes[readout] = (*readout.nodes, readout), readout.table.shape[-1]
        constant = Operation(lambda: readout.table[..., None], (), 0, 0)
        return _Part((Piece(self._program.add(readout, lambda: constant), axes),), axes)

    def _addition_part_of(self, link: Link) -> _Part:
        assert link.term is not None
        node, k, terms = link.node, link.term, self._nodes.sums[link.node].terms
        before, after = (node, k), (node, k + 1) if k + 1 < len(terms) else node
        self._sizes[before], self._sizes[after] = map(len, self._running_totals(node)[k : k + 2])
        if self._nodes.random([terms[k]]):
            return _Part((), (before, terms[k], after), link)
        axis, size = (node, k, "term"), self._nodes.sizes[terms[k]]
        self._sizes[axis] = size
        indicator = Operation(lambda known: 1.0 * (np.arange(size)[:, None] == known[terms[k]]), (KNOWN,), size, size)
        piece = Piece(self._program.add(("indicator", terms[k]), lambda: indicator), (axis,))
        return _Part((piece,), (before, axis, after), link)

    def _constant(self, axes: tuple[Axis, ...], values: Floats) -> Piece:
        return Piece(
            self._program.add(("constant", values.tobytes()), lambda: Operation(lambda: values, (), 0, 0)), axes
        )

    def _running_totals_of(self, node: int) -> list[Any]:
        totals: list[Any] = [np.zeros(1, dtype=np.int64)]
        for increments in self._nodes.sums[node].increments:
            totals.append(totals_after(totals[-1], increments))
        return totals


def selector(columns: Floats, scope: list[int], shape: tuple[int, ...]) -> Callable[[Ints], Floats]:
    """Takes, for each state, the column that its known nodes select."""
    if not scope:
        return lambda known: columns
    columns, strides = np.ascontiguousarray(columns), np.cumprod([1, *shape[:0:-1]])[::-1]
    if len(scope) == 1:
        return lambda known: columns.take(known[scope[0]], axis=-1)
    return lambda known: columns.take(strides @ known[scope], axis=-1)


def _sparse_selector(cells: SparseCells, order: list[int], scope: list[int]) -> Callable[[Ints], Floats]:
    """`selector` for a table whose axes, in this order, end with those of `scope`."""
    shape = tuple(cells.shape[axis] for axis in order)
    column, rows = shape[: -len(scope)], shape[-len(scope) :]

    @cache
    def by_state() -> Any:
        places, numbers = nonzeros(cells)
        index = np.unravel_index(places, cells.shape)
        turned = [index[axis] for axis in (*order[len(column) :], *order[: len(column)])]
        places = np.ravel_multi_index(turned, rows + column)
        return SparseCells.of_entries(places, numbers, (math.prod(rows), math.prod(column))).matrix

    def select(known: Ints) -> Floats:
        chosen = by_state()[np.ravel_multi_index(tuple(known[scope]), rows)]
        return chosen.toarray(order="F").T.reshape(*column, -1)

    return select


def _shifter(sources: Ints, targets: Ints, moves: Ints) -> tuple[Callable[[Floats], Floats], bool]:
    """The function  f -> g,  g[i, j] = f at the total targets[i] + moves[j], or 0;  and whether g is a mere view."""
    paces = set(np.diff(moves).tolist())
    if sources[-1] + 1 == len(sources) and targets[-1] + 1 == len(targets) and len(paces) == 1:
        (pace,), margin = paces, -int(moves.min())

        def windows(values: Floats) -> Floats:
            if margin:
                padded = np.zeros((len(values) + 2 * margin, *values.shape[1:]))
                padded[margin:-margin] = values
                values = padded
            shape, (stride, *rest) = (len(targets), len(moves), *values.shape[1:]), values.strides
            return as_strided(values[margin + moves[0] :], shape, (stride, pace * stride, *rest), writeable=False)

        return windows, True
    wanted = np.add.outer(targets, moves)
    places = np.searchsorted(sources, wanted).clip(max=len(sources) - 1)
    places[sources[places] != wanted] = len(sources)
    return lambda values: np.concatenate([values, np.zeros((1, *values.shape[1:]))]).take(places, axis=0), False

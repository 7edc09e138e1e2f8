"""E[V(x') | x, a] for every state at once, by contracting V with one transition table after another."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from factored_gym.model.factors import SparseCells, Table
from factored_gym.model.network import Network
from factored_gym.model.network.inference.links import links_to
from factored_gym.model.network.known import over_variables
from factored_gym.model.packing import cut
from factored_gym.support.arrays import Floats
from factored_gym.support.memory import get_memory_limit, require_memory

# Neighbouring tables are multiplied into blocks, since one larger matrix product beats several tiny ones.
_BLOCK_VALUES, _BLOCK_CELLS = 16, 4096

_ADVICE = "FVI plans without one."
_SUM = -1  # in place of a table's number

Axes = tuple[int, ...]
"""State variable i is axis i; the random node r is axis ~r."""

_Member = tuple[int, int, tuple[tuple[int, int], ...]]
"""A node, its table, and the positions of the action variables that the table reads."""


@dataclass(frozen=True)
class _Tensor:
    axes: Axes
    values: Floats
    drawn: Axes = ()
    """In a block: the axes whose distribution it gives, and which are summed out with it."""


@dataclass(frozen=True)
class _Branch:
    """The choices that agree on all blocks so far: finished, or split by their next block."""

    finished: list[int]
    continuations: list[tuple[_Tensor, "_Branch"]]


class Contraction:
    """Sums the random nodes out one block at a time, children first; no states × states matrix is formed.

    Actions share the work up to the first block in which their tables differ. If a model is so densely
    connected that a tensor on the way would be too large, some current variables are fixed in turn.
    """

    def __init__(self, network: Network, t: int | None = None) -> None:
        self._network, self._nodes, self._sizes, self._t = network, network.nodes, network.nodes.sizes, t
        nodes, parents_of = network.nodes, network.factors.parents
        # Nodes of one value add nothing, and NumPy limits the number of axes.
        self._variables = [variable for variable, size in enumerate(network.spaces.sizes) if size > 1]
        self.shape = nodes.shape(self._variables)
        self._next = [nodes.first_next + variable for variable in self._variables]
        self._parents: dict[int, set[int]] = {}
        decided = {*nodes.decisions, *nodes.action_sums}  # each choice takes its own slice along these
        for node in sorted({link.node for link in links_to(nodes, self._next, parents_of)} - decided):
            known = nodes.without_sums(parent for parent in parents_of(node) if parent < nodes.n_known)
            read = {*known, *nodes.random(parents_of(node))} - {nodes.step} - decided
            if self._sizes[node] > 1:
                self._parents[node] = {parent for parent in read if self._sizes[parent] > 1}
        self._tables = [network.tables_of(action) for action in network.choices]
        joint = network.joint
        settings = [] if joint is None else joint.rules.full(network.as_played(network.choices)).tolist()
        self._settings = dict(zip(sorted(decided), settings, strict=True))
        self._blocks = self._group(self._order())
        self.fixed: list[int] = []
        """The current variables whose values are taken in turn, to keep the tensors small."""
        largest = max(4 * math.prod(self.shape), min(get_memory_limit() // 64 // (len(self._blocks) + 1), 1 << 22))
        while self._largest_tensor() > largest and (free := [v for v in self._variables if v not in self.fixed]):
            self.fixed.append(min(free, key=lambda variable: self._largest_tensor(variable)))
        require_memory(8 * (len(self._blocks) + 3) * self._largest_tensor(), "an exact backup", _ADVICE)
        self._n_unpacked = 0  # cells
        self._merged: dict[tuple[_Member, ...], _Tensor] = {}
        self._root = self._branch(list(range(len(self._tables))), 0)

    def expectations(self, values: Floats) -> Iterator[tuple[int, Any, Floats]]:
        """Yields (choice, part, E): E broadcasts to `array.reshape(shape)[part]` of any array over the states."""
        start = _Tensor(tuple(~node for node in self._next), values.reshape(self.shape))
        for setting in np.ndindex(*(self._sizes[variable] for variable in self.fixed)):
            fixed = dict(zip(self.fixed, setting, strict=True))
            part = (*(fixed.get(variable, slice(None)) for variable in self._variables), ...)
            free = tuple(variable for variable in self._variables if variable not in fixed)
            for choices, tensor in _descend(start, self._root, fixed):
                expected = _aligned(tensor, free)
                for choice in choices:
                    yield choice, part, expected

    def spread(self, table: Table) -> Floats:
        """A local table, shaped to broadcast over `shape`."""
        table = over_variables(self._nodes, table, self._t)
        return _aligned(self._tensor(table.scope, table.values), tuple(self._variables))

    def _branch(self, choices: list[int], depth: int) -> _Branch:
        if depth == len(self._blocks):
            return _Branch(choices, [])
        groups: dict[tuple[_Member, ...], list[int]] = {}
        for choice in choices:
            groups.setdefault(tuple(self._member(choice, node) for node in self._blocks[depth]), []).append(choice)
        return _Branch([], [(self._block(key), self._branch(members, depth + 1)) for key, members in groups.items()])

    def _member(self, choice: int, node: int) -> _Member:
        number = _SUM if node in self._nodes.sums else int(self._tables[choice][self._network.factor_of(node)])
        read = self._network.factors.parents(node) if self._settings else ()
        return node, number, tuple((v, self._settings[v][choice]) for v in read if v in self._settings)

    def _block(self, members: tuple[_Member, ...]) -> _Tensor:
        if members not in self._merged:
            tensors = []
            for node, number, settings in members:
                table = self._tabulated_sum(node) if number == _SUM else self._network.tables[number]
                kept = tuple(parent for parent in table.scope if parent not in self._settings)
                fixed = {table.scope.index(parent): at for parent, at in settings if parent in table.scope}
                cells = cut(table.cells, fixed)
                if isinstance(cells, SparseCells):  # the model's own estimate did not count these as arrays
                    self._n_unpacked += cells.size
                    require_memory(8 * (self._n_unpacked + cells.size), "the tables of an exact backup", _ADVICE)
                table = over_variables(self._nodes, Table(kept, cells), self._t)
                tensors.append(self._tensor((*table.scope, node), table.values))
            axes = tuple(dict.fromkeys(axis for tensor in tensors for axis in tensor.axes))
            product = np.asarray(math.prod(_aligned(tensor, axes) for tensor in tensors))
            self._merged[members] = _Tensor(axes, product, tuple(~node for node, *_ in members))
        return self._merged[members]

    def _tabulated_sum(self, node: int) -> Table:
        terms = self._nodes.sums[node].terms
        require_memory(16 * self._cells([*terms, node]), "a sum as a table", _ADVICE)
        return Table(terms, 1.0 * np.equal.outer(self._nodes.grid(node, terms), np.arange(self._sizes[node])))

    def _tensor(self, nodes: Sequence[int], values: Floats) -> _Tensor:
        axes = (node if node < self._nodes.n_known else ~node for node in nodes if self._sizes[node] > 1)
        return _Tensor(tuple(axes), values.squeeze())

    def _cells(self, nodes: Iterable[int]) -> int:
        return self._nodes.n_cells(nodes)

    def _order(self) -> list[int]:
        """Greedy: of the nodes that no remaining one reads, next comes the one with the fewest new parents."""
        order, present, remaining = [], set(self._next), list(self._parents)
        while remaining:
            ready = [node for node in remaining if not any(node in self._parents[other] for other in remaining)]
            order.append(min(ready, key=lambda node: self._cells(self._parents[node] - present) / self._sizes[node]))
            remaining.remove(order[-1])
            present |= self._parents[order[-1]]
        return order

    def _group(self, order: list[int]) -> list[list[int]]:
        blocks: list[list[int]] = []
        for node in order:
            joined = [*blocks[-1], node] if blocks else []
            values, parents = self._cells(joined), set().union(*(self._parents[member] for member in joined))
            are_next = all(member >= self._nodes.first_next for member in joined)
            if joined and are_next and values <= _BLOCK_VALUES and values * self._cells(parents) <= _BLOCK_CELLS:
                blocks[-1] = joined
            else:
                blocks.append([node])
        return blocks

    def _largest_tensor(self, *also_fixed: int) -> int:
        present, largest = set(self._next), math.prod(self.shape)
        for block in self._blocks:
            present = present.union(*(self._parents[node] for node in block)).difference(block)
            largest = max(largest, self._cells(present.difference(self.fixed, also_fixed)))
        return largest


def _descend(tensor: _Tensor, branch: _Branch, fixed: dict[int, int]) -> Iterator[tuple[list[int], _Tensor]]:
    if branch.finished:
        yield branch.finished, tensor
    for block, rest in branch.continuations:
        if block.drawn[0] not in tensor.axes:  # an intermediate that these choices do not read
            yield from _descend(tensor, rest, fixed)
            continue
        if fixed:
            values = block.values[tuple(fixed.get(axis, slice(None)) for axis in block.axes)]
            block = _Tensor(tuple(axis for axis in block.axes if axis not in fixed), values, block.drawn)
        yield from _descend(_contract(tensor, block), rest, fixed)


def _contract(tensor: _Tensor, block: _Tensor) -> _Tensor:
    """Sum over what the block draws, as a batch of matrix products."""
    order, shape, block_order, block_shape, axes, sizes = _layout(
        tensor.axes, tensor.values.shape, block.axes, block.values.shape, block.drawn
    )
    left = tensor.values.transpose(order).reshape(shape).swapaxes(1, 2)
    return _Tensor(axes, (left @ block.values.transpose(block_order).reshape(block_shape)).reshape(sizes))


@lru_cache(maxsize=4096)
def _layout(ours: Axes, our_shape: Axes, theirs: Axes, their_shape: Axes, drawn: Axes) -> tuple[Axes, ...]:
    """How to see each operand as a batch of matrices, and the axes and shape of the result."""
    sizes = dict(zip(ours + theirs, our_shape + their_shape, strict=True))
    summed = [axis for axis in ours if axis in drawn]
    shared = [axis for axis in ours if axis not in drawn and axis in theirs]
    kept, new = [axis for axis in ours if axis not in theirs], [axis for axis in theirs if axis not in ours]

    def as_matrices(axes: Axes, *groups: Sequence[int]) -> tuple[Axes, Axes]:
        order = tuple(axes.index(axis) for group in groups for axis in group)
        return order, tuple(math.prod(sizes[axis] for axis in group) for group in groups)

    result = (*shared, *kept, *new)
    operands = *as_matrices(ours, shared, summed, kept), *as_matrices(theirs, shared, summed, new)
    return *operands, result, tuple(sizes[axis] for axis in result)


def _aligned(tensor: _Tensor, axes: Axes) -> Floats:
    """The tensor's values in the order of `axes`, with length 1 along those that it lacks."""
    order, widening = _alignment(tensor.axes, axes)
    return tensor.values.transpose(order)[widening]


@lru_cache(maxsize=4096)
def _alignment(present: Axes, wanted: Axes) -> tuple[Axes, tuple[Any, ...]]:
    order = tuple(present.index(axis) for axis in wanted if axis in present)
    return order, (*(slice(None) if axis in present else None for axis in wanted), ...)

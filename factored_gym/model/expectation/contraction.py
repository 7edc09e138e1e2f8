"""E[V(x') | x, a] for every state at once, by contracting V with one transition table after another."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from factored_gym.model.factors import Table
from factored_gym.model.network import Network
from factored_gym.support.arrays import Floats
from factored_gym.support.memory import get_memory_limit, require_memory

# Neighbouring tables are multiplied into blocks, since one larger matrix product beats several tiny ones.
_BLOCK_VALUES, _BLOCK_CELLS = 16, 4096

Axes = tuple[int, ...]
"""Variable i is axis i; its next value is axis ~i."""


@dataclass(frozen=True)
class _Tensor:
    axes: Axes
    values: Floats


@dataclass(frozen=True)
class _Branch:
    """The choices that agree on all blocks so far: finished, or split by their next block."""

    finished: list[int]
    continuations: list[tuple[_Tensor, "_Branch"]]


class Contraction:
    """Sums the next values out one block of variables at a time; no states × states matrix is formed.

    Actions share the work up to the first block in which their tables differ. If a model is so densely
    connected that an intermediate tensor would be too large, some current variables are fixed in turn.
    """

    def __init__(self, network: Network) -> None:
        self._network, self._sizes = network, network.spaces.sizes
        # Variables of one value add nothing, and NumPy limits the number of axes.
        self._variables = [variable for variable, size in enumerate(self._sizes) if size > 1]
        self.shape = tuple(self._sizes[variable] for variable in self._variables)
        self._actions = network.choices
        self._tables = np.array([network.tables_of(action)[: network.n_variables] for action in self._actions])
        self._parents = {v: set(network.factors.transitions[v].scope) & set(self._variables) for v in self._variables}
        self._blocks = self._group(self._order())
        self.fixed: list[int] = []
        """The current variables whose values are taken in turn, to keep the tensors small."""
        largest = max(4 * math.prod(self._sizes), min(get_memory_limit() // 64 // (len(self._blocks) + 1), 1 << 22))
        while self._largest_tensor() > largest:
            free = [variable for variable in self._variables if variable not in self.fixed]
            self.fixed.append(min(free, key=lambda variable: self._largest_tensor(variable)))
        require_memory(
            8 * (len(self._blocks) + 3) * self._largest_tensor(), "an exact backup", "FVI plans without one."
        )
        self._merged: dict[tuple[int, ...], _Tensor] = {}
        self._root = self._branch(list(range(len(self._actions))), 0)

    def expectations(self, values: Floats) -> Iterator[tuple[int, Any, Floats]]:
        """Yields (choice, part, E): E broadcasts to `array.reshape(shape)[part]` of any array over the states."""
        start = _Tensor(tuple(~variable for variable in self._variables), values.reshape(self.shape))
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
        return _aligned(self._tensor(table.scope, table.values), tuple(self._variables))

    def _branch(self, choices: list[int], depth: int) -> _Branch:
        if depth == len(self._blocks):
            return _Branch(choices, [])
        groups: dict[tuple[int, ...], list[int]] = {}
        for choice, tables in zip(choices, self._tables[choices][:, self._blocks[depth]].tolist(), strict=True):
            groups.setdefault(tuple(tables), []).append(choice)
        return _Branch(
            [], [(self._block(tables), self._branch(members, depth + 1)) for tables, members in groups.items()]
        )

    def _block(self, numbers: tuple[int, ...]) -> _Tensor:
        if numbers not in self._merged:
            network = self._network
            tensors = [
                self._tensor((*network.tables[k].scope, ~int(network.table_factors[k])), network.tables[k].values)
                for k in numbers
            ]
            axes = tuple(dict.fromkeys(axis for tensor in tensors for axis in tensor.axes))
            self._merged[numbers] = _Tensor(axes, np.asarray(math.prod(_aligned(tensor, axes) for tensor in tensors)))
        return self._merged[numbers]

    def _tensor(self, axes: Axes, values: Floats) -> _Tensor:
        return _Tensor(tuple(axis for axis, size in zip(axes, values.shape, strict=True) if size > 1), values.squeeze())

    def _cells(self, variables: Iterable[int]) -> int:
        return math.prod(self._sizes[variable] for variable in variables)

    def _order(self) -> list[int]:
        """Greedy: next comes the variable that brings in the fewest new parents."""
        order, present, remaining = [], set[int](), list(self._variables)
        while remaining:
            order.append(min(remaining, key=lambda v: self._cells(self._parents[v] - present) / self._sizes[v]))
            remaining.remove(order[-1])
            present |= self._parents[order[-1]]
        return order

    def _group(self, order: list[int]) -> list[list[int]]:
        blocks: list[list[int]] = []
        for variable in order:
            joined = [*blocks[-1], variable] if blocks else []
            values, parents = self._cells(joined), set().union(*(self._parents[member] for member in joined))
            if joined and values <= _BLOCK_VALUES and values * self._cells(parents) <= _BLOCK_CELLS:
                blocks[-1] = joined
            else:
                blocks.append([variable])
        return blocks

    def _largest_tensor(self, *also_fixed: int) -> int:
        largest = waiting = math.prod(self._sizes)
        present = set[int]()
        for block in self._blocks:
            waiting //= self._cells(block)
            present.update(*(self._parents[variable] for variable in block))
            largest = max(largest, waiting * self._cells(present.difference(self.fixed, also_fixed)))
        return largest


def _descend(tensor: _Tensor, branch: _Branch, fixed: dict[int, int]) -> Iterator[tuple[list[int], _Tensor]]:
    if branch.finished:
        yield branch.finished, tensor
    for block, rest in branch.continuations:
        if fixed:
            values = block.values[tuple(fixed.get(axis, slice(None)) for axis in block.axes)]
            block = _Tensor(tuple(axis for axis in block.axes if axis not in fixed), values)
        yield from _descend(_contract(tensor, block), rest, fixed)


def _contract(tensor: _Tensor, block: _Tensor) -> _Tensor:
    """Sum over the block's next values, as a batch of matrix products."""
    order, shape, block_order, block_shape, axes, sizes = _layout(
        tensor.axes, tensor.values.shape, block.axes, block.values.shape
    )
    left = tensor.values.transpose(order).reshape(shape).swapaxes(1, 2)
    return _Tensor(axes, (left @ block.values.transpose(block_order).reshape(block_shape)).reshape(sizes))


@lru_cache(maxsize=4096)
def _layout(ours: Axes, our_shape: Axes, theirs: Axes, their_shape: Axes) -> tuple[Axes, ...]:
    """How to see each operand as a batch of matrices, and the axes and shape of the result."""
    sizes = dict(zip(ours + theirs, our_shape + their_shape, strict=True))
    summed = [axis for axis in ours if axis < 0 and axis in theirs]
    shared = [axis for axis in ours if axis >= 0 and axis in theirs]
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

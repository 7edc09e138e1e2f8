"""Runs the operations that some numbers need, for a batch of states.

A long chain of next values makes thousands of tiny contractions, whose time would all go into calling NumPy. Those that
are alike and equally far from the end are *stacked*: done in one call, on rows of one array, the *arena*.
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from factored_gym.model.network.inference.program import KNOWN, Operation, Program
from factored_gym.support.arrays import Floats, Ints, column_blocks
from factored_gym.support.deadline import check_time

_BLOCK_CELLS = 1 << 22  # held at a time: 32 MiB
_LEAST_STACK = 4  # contractions; fewer save less than copying their inputs costs
_SMALL_WORK = 128  # multiplications for each state; a larger contraction outweighs its call even in a small batch
_STACKED_SHARE = 0.5  # of the operations. With fewer, the order of their making is kept, which holds less at a time


class _Single(NamedTuple):
    """One operation, and the results that can be dropped after it."""

    number: int
    dropped: list[int]


class _Stack(NamedTuple):
    """For each input, its rows of the arena, shape (contractions, *input's shape); and the rows of all the results."""

    formula: str
    inputs: list[Ints]
    results: slice
    shape: tuple[int, ...]


class Schedule:
    """Computes `wanted`: pairs of an operation's number and a cell of its result."""

    def __init__(self, program: Program, wanted: Sequence[tuple[int, int]]) -> None:
        self._operations, self._n_wanted = program.operations, len(wanted)
        self._places: dict[int, tuple[int, tuple[int, ...]]] = {}  # in the arena: a result's first row, and its shape
        self._n_rows = 0
        groups = _groups(program.operations, _heights(program.operations, [number for number, _ in wanted]))
        self._steps = [self._stack(group) if len(group) > 1 else _Single(group[0], []) for group in groups]
        self.work = sum(program.operations[number].work for group in groups for number in group)
        self.n_operations = len(self._steps)

        stacked, single = [], defaultdict(list)
        for row, (number, cell) in enumerate(wanted):
            if number in self._places:
                stacked.append((row, self._places[number][0] + cell))
            else:
                single[number].append((row, cell))
        self._from_arena = np.array(stacked, dtype=np.int64).reshape(-1, 2).T
        self._from_results = {number: np.array(pairs).T for number, pairs in single.items()}
        self.peak = self._n_rows + self._drop_early()
        """The most cells that are held at a time, for each state."""

    def run(self, known: Ints) -> Floats:
        """(known nodes, n) -> (wanted, n)."""
        found = np.empty((self._n_wanted, known.shape[1]))
        for block in column_blocks(known.shape[1], self.peak, _BLOCK_CELLS):
            self._run_block(np.ascontiguousarray(known[:, block], dtype=np.int64), found[:, block])
        return found

    def _run_block(self, known: Ints, found: Floats) -> None:
        n = known.shape[1]
        arena, results = np.empty((self._n_rows, n)), dict[int, Any]({KNOWN: known})

        def result_of(number: int) -> Any:
            if number not in self._places:
                return results[number]
            first, shape = self._places[number]
            return arena[first : first + math.prod(shape)].reshape(*shape, n)

        for step in self._steps:
            check_time()
            if isinstance(step, _Stack):
                inputs = [arena.take(rows, axis=0) for rows in step.inputs]
                np.einsum(step.formula, *inputs, out=arena[step.results].reshape(*step.shape, n))
                continue
            operation = self._operations[step.number]
            result = operation.function(*map(result_of, operation.inputs))
            if step.number in self._places:
                result_of(step.number)[...] = result
            else:
                results[step.number] = result
            for number in step.dropped:
                del results[number]
        found[self._from_arena[0]] = arena[self._from_arena[1]]
        for number, (rows, cells) in self._from_results.items():
            found[rows] = results[number].reshape(-1, results[number].shape[-1])[cells]

    def _stack(self, group: list[int]) -> _Stack:
        contraction = self._operations[group[0]].contraction
        assert contraction is not None
        (*shapes, result), inputs = contraction.shapes, []
        for k, shape in enumerate(shapes):
            firsts = [self._place(self._operations[number].inputs[k], shape) for number in group]
            inputs.append(np.add.outer(firsts, np.arange(math.prod(shape)).reshape(shape)))
        firsts = [self._place(number, result) for number in group]
        formula = "y" + contraction.formula.replace(",", ",y").replace("->", "->y")
        return _Stack(formula, inputs, slice(firsts[0], self._n_rows), (len(group), *result))

    def _place(self, number: int, shape: tuple[int, ...]) -> int:
        if number not in self._places:
            self._places[number] = self._n_rows, shape
            self._n_rows += math.prod(shape)
        return self._places[number][0]

    def _drop_early(self) -> int:
        """Lets each result outside the arena go after its last reader, and gives the most cells that those hold."""
        singles = [step for step in self._steps if isinstance(step, _Single)]
        last_readers = {read: step for step in singles for read in self._operations[step.number].inputs}
        for number in last_readers.keys() - self._from_results.keys() - self._places.keys():
            last_readers[number].dropped.append(number)
        peak = held = 0
        for step in singles:
            held += 0 if step.number in self._places else self._operations[step.number].cells
            peak = max(peak, held)
            held -= sum(self._operations[number].cells for number in step.dropped)
        return peak


def _heights(operations: Sequence[Operation], outputs: Sequence[int]) -> dict[int, int]:
    """For each operation that is needed, the longest way from it to an output. The last comes first."""
    needed, waiting = {KNOWN}, list(outputs)
    while waiting:
        if (number := waiting.pop()) not in needed:
            needed.add(number)
            waiting += operations[number].inputs
    heights = dict.fromkeys(sorted(needed, reverse=True), 0)
    for number, height in heights.items():
        for read in operations[number].inputs:
            heights[read] = max(heights[read], height + 1)
    del heights[KNOWN]
    return heights


def _groups(operations: Sequence[Operation], heights: dict[int, int]) -> list[list[int]]:
    """The operations of each call, inputs first."""
    alike = defaultdict(list)
    for number, height in heights.items():
        if operations[number].contraction is not None and operations[number].work <= _SMALL_WORK:
            alike[height, operations[number].contraction].append(number)
    stacks = [group for group in alike.values() if len(group) >= _LEAST_STACK]
    if sum(map(len, stacks)) < _STACKED_SHARE * len(heights):
        return [[number] for number in reversed(heights)]
    singles = heights.keys() - {number for group in stacks for number in group}
    return sorted([*stacks, *([number] for number in sorted(singles))], key=lambda group: -heights[group[0]])

"""Array operations on a batch of states, each of which is done once however many queries need it."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

from factored_gym.support.arrays import Ints

KNOWN = 0
"""The number of the input: the known nodes' positions, shape (known nodes, n)."""

MOST_AXES = 30
"""Of one array: NumPy 1 allows 32."""


class TooWideError(Exception):
    """A method would need too large a table."""


class Operation(NamedTuple):
    """`function` takes the results of `inputs`. The last axis of every result is the batch, or has length 1."""

    function: Callable[..., Any]
    inputs: tuple[int, ...]
    cells: int
    """The size of its result, for each state."""
    work: int
    """About the multiplications that it takes, for each state."""


class Program:
    """Numbered operations. Inputs come before what reads them."""

    def __init__(self) -> None:
        self.operations = [Operation(lambda: None, (), 0, 0)]
        self._numbers: dict[Hashable, int] = {}

    def add(self, key: Hashable, make: Callable[[], Operation]) -> int:
        """The number of the operation with this key. It is made only if it is new."""
        if key not in self._numbers:
            self.operations.append(make())
            self._numbers[key] = len(self.operations) - 1
        return self._numbers[key]


class Schedule:
    """The operations that some outputs need, and when each result can be dropped."""

    def __init__(self, program: Program, outputs: Sequence[int]) -> None:
        needed, waiting = {KNOWN}, list(outputs)
        while waiting:
            if (number := waiting.pop()) not in needed:
                needed.add(number)
                waiting += program.operations[number].inputs
        self._outputs = outputs
        self._steps = [(number, program.operations[number], list[int]()) for number in sorted(needed)[1:]]
        last_readers = {read: dropped for _, operation, dropped in self._steps for read in operation.inputs}
        for number in last_readers.keys() - set(outputs):
            last_readers[number].append(number)
        self.work = sum(operation.work for _, operation, _ in self._steps)
        self.n_operations = len(self._steps)
        self.peak = held = 0
        """The most cells that are held at a time, for each state."""
        for _, operation, dropped in self._steps:
            self.peak = max(self.peak, held := held + operation.cells)
            held -= sum(program.operations[number].cells for number in dropped)

    def run(self, known: Ints) -> list[Any]:
        """The outputs' results."""
        results = {KNOWN: known}
        for number, operation, dropped in self._steps:
            results[number] = operation.function(*[results[read] for read in operation.inputs])
            for read in dropped:
                del results[read]
        return [results[number] for number in self._outputs]

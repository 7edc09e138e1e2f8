"""Array operations on a batch of states, each of which is done once however many queries need it."""

from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

KNOWN = 0
"""The number of the input: the known nodes' positions, shape (known nodes, n)."""

MOST_AXES = 30
"""Of one array: NumPy 1 allows 32."""


class TooWideError(Exception):
    """A method would need too large a table."""


class Contraction(NamedTuple):
    """An `einsum` formula, with the shapes of its inputs and then of its result, less the batch."""

    formula: str
    shapes: tuple[tuple[int, ...], ...]


class Operation(NamedTuple):
    """`function` takes the results of `inputs`. The last axis of every result is the batch, or has length 1."""

    function: Callable[..., Any]
    inputs: tuple[int, ...]
    cells: int
    """The size of its result, for each state."""
    work: int
    """About the multiplications that it takes, for each state."""
    contraction: Contraction | None = None
    """What `function` does, if it is one. Equal ones can be done in one call."""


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

"""What a query may ask for in place of a node's distribution: the expectations of a few functions of some nodes."""

from collections.abc import Iterable
from dataclasses import dataclass

from factored_gym.model.factors import SparseCells, Table
from factored_gym.model.nodes import Nodes, Scope
from factored_gym.support.arrays import Floats
from factored_gym.support.memory import get_memory_limit

_LARGEST_FUSED = 1 << 22  # cells: 32 MiB for each table that an action brings in
_LIMIT_PER_CELL = 64  # bytes: with the copy that is looked up, all of them take a quarter of the memory limit


@dataclass(frozen=True, eq=False)
class Readout:
    """`table` has an axis for each of the random `nodes`, and a last one with a column for each function."""

    nodes: Scope
    table: Floats


class Fuser:
    """Puts a readout of a single node into that node's tables, for as long as the results fit in memory together."""

    def __init__(self) -> None:
        self._room = get_memory_limit() // _LIMIT_PER_CELL

    def __call__(self, readout: Readout, chances: Table) -> Table | None:
        """The table with each row of chances replaced by the expectations. None if too large."""
        *rows, n_values = chances.cells.shape
        n_cells = chances.cells.size // n_values * readout.table.shape[-1]
        if n_cells > len(chances.entries):
            if n_cells > min(_LARGEST_FUSED, self._room):
                return None
            self._room -= n_cells
        matrix = chances.cells.matrix if isinstance(chances.cells, SparseCells) else chances.cells
        return Table(chances.scope, (matrix @ readout.table).reshape(*rows, -1))


Target = int | Readout
"""One axis of a query's answer. A node stands for the indicators of its values."""

Targets = tuple[Target, ...]


def nodes_in(targets: Iterable[Target]) -> Scope:
    """The nodes that some targets read."""
    return tuple(node for target in targets for node in (target.nodes if isinstance(target, Readout) else (target,)))


def shape_of(nodes: Nodes, targets: Iterable[Target]) -> tuple[int, ...]:
    """That of the answer."""
    return tuple(target.table.shape[-1] if isinstance(target, Readout) else nodes.sizes[target] for target in targets)

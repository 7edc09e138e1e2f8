"""What a table says, without the names of what it reads. Signatures are hashes, valid within one process."""

from collections import Counter
from collections.abc import Hashable, Iterable
from typing import NamedTuple

import numpy as np

from factored_gym.model.factors import Cells, Factor, Factors, Table, dense, nonzeros

_MANY = 8  # from here on counts are alike, so that a hub keeps its role as a model grows
_WIDEST_READING = 16  # variables: with more behind one node, none of them is a neighbour of what reads it
_LARGEST_SORTED = 1 << 16  # cells. Beyond, it is not worth finding out which axes could change places


class Signature(NamedTuple):
    """A hash of what a table or a node says, and the variables that it reads."""

    whole: int
    reads: tuple[tuple[int, int], ...]
    """The state variables behind it, each with the way in which it is read."""


def bag(items: Iterable[Hashable]) -> int:
    """A hash of how often each item occurs, in any order."""
    return hash(frozenset((item, min(count, _MANY)) for item, count in Counter(items).items()))


class Signatures:
    """Finds the signatures of a model's factors and tables.

    Without `exact`, a table that reads a sum counts for its layout alone: its size follows that of the model.
    """

    def __init__(self, factors: Factors, *, exact: bool) -> None:
        self._factors = factors
        self._nodes = factors.nodes
        self._exact = exact
        self._of_nodes: dict[int, Signature] = {}
        self._of_cells: dict[tuple[int, int], list[int]] = {}
        self.wide_readings: list[tuple[int, int]] = []
        """As `Signature.reads`, for the nodes that were too wide to pass theirs on."""

    def of_factor(self, factor: Factor) -> Signature:
        """A factor's signature. Which action brings in which table plays no part: Q-values take care of that."""
        default = self.of_table(factor.default)
        if not factor.cases:
            return default
        cases = [self.of_table(case.table) for case in factor.cases]
        reads = dict.fromkeys((v, hash((way, "case"))) for case in cases for v, way in case.reads)
        return Signature(hash((default.whole, frozenset(case.whole for case in cases))), (*default.reads, *reads))

    def of_table(self, table: Table) -> Signature:
        """A table's signature, which is the same for any order of its axes."""
        if not self._exact and any(node in self._nodes.sums for node in table.scope):
            content = 0
            axes = [0] * len(table.scope)
        else:
            key = id(table.cells), len(table.scope)
            if key not in self._of_cells:
                self._of_cells[key] = _axis_signatures(table.cells, len(table.scope))
            content, *axes = self._of_cells[key]
        return self._joined(content, list(zip(axes, map(self._of_node, table.scope), strict=True)))

    def _joined(self, content: int, inputs: list[tuple[int, Signature]], *, is_counted: bool = True) -> Signature:
        parts = [hash((axis, signature.whole)) for axis, signature in inputs]
        whole = hash((content, tuple(sorted(parts if is_counted else set(parts)))))
        reads = ((v, hash((whole, axis, way))) for axis, signature in inputs for v, way in signature.reads)
        return Signature(whole, tuple(dict.fromkeys(reads)))

    def _of_node(self, node: int) -> Signature:
        if node not in self._of_nodes:
            whole, reads = self._described(node)
            if len({variable for variable, _ in reads}) > _WIDEST_READING or self._spans_the_model(node):
                self.wide_readings += reads
                reads = ()
            self._of_nodes[node] = Signature(whole, reads)
        return self._of_nodes[node]

    def _spans_the_model(self, node: int) -> bool:
        """Whether the node is a sum over most of the variables.

        Such a total is read alike in a small model and in a large one.
        """
        return node in self._nodes.sums and 2 * len(self._nodes.sums[node].terms) > self._nodes.n_variables + 2

    def _described(self, node: int) -> Signature:
        nodes = self._nodes
        if node < nodes.n_variables:
            return Signature(0, ((node, 0),))
        if node >= nodes.first_next:
            return Signature(1, ((node - nodes.first_next, 1),))
        if node == nodes.step or node in nodes.decisions or node in nodes.action_sums:
            return Signature(2 + (node == nodes.step), ())
        if node in nodes.sums:
            rule = nodes.sums[node]
            weights = (hash(repr(np.array(weight, dtype=float).tolist())) for weight in rule.weights)
            inputs = list(zip(weights, map(self._of_node, rule.terms), strict=True))
            return self._joined(hash("sum"), inputs, is_counted=self._exact)
        return self.of_factor(self._factors.factor_of(node))


def _axis_signatures(cells: Cells, n_axes: int) -> list[int]:
    """A hash for the table, then one for each axis of its scope. Axes that could change places get the same."""
    if cells.size > _LARGEST_SORTED or not n_axes:
        places, numbers = nonzeros(cells)
        return [hash((cells.shape, places.tobytes(), _rounded(numbers).tobytes())), *range(n_axes)]
    values = _rounded(dense(cells)).reshape(*cells.shape[:n_axes], -1)
    *sizes, row = values.shape
    slices = (np.moveaxis(values, axis, 0).reshape(size, -1, row) for axis, size in enumerate(sizes))
    return [0, *(hash((each.shape, np.sort(each, axis=1).tobytes())) for each in slices)]


def _rounded(numbers: np.ndarray) -> np.ndarray:
    """The numbers, rounded to single precision's digits but with any exponent.

    The same formula can differ in the last bits.
    """
    fractions, exponents = np.frexp(np.asarray(numbers, dtype=float))
    return np.ldexp(fractions.astype(np.float32).astype(float), exponents - 1) + 0.0

"""Tabulates a user's function, one row at a time."""

import itertools
import math
import sys
from array import array
from collections.abc import Callable, Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from factored_gym.model.building.usage import Usage
from factored_gym.model.factors import Cells
from factored_gym.model.nodes import Nodes, Scope
from factored_gym.model.packing import PackedCells, is_worth_packing
from factored_gym.model.values import is_numeric, position_of
from factored_gym.support.arrays import Floats, sparse_rows, starts_of
from factored_gym.support.checks import listing
from factored_gym.support.errors import ModelError
from factored_gym.support.progress import ProgressBar

_PLAIN_NUMBERS = frozenset({int, float, bool, np.float64, np.int64, np.bool_})  # these need no closer look
_MAPPING_ADVICE = ". To look rows up by name, write a function, such as: lambda value: mapping[value]"
_ENTRIES_BETWEEN_CHECKS = 1 << 12  # of the memory limit
_SHORT_ROW = 16  # probabilities; in a longer list it pays to pass over the zeros
_MOST_REMEMBERED = 1 << 14  # values whose positions are kept; a range may have millions


def row_label(nodes: Nodes, scope: Scope, row: int, where: str) -> str:
    """`where`, and the values of the row with this number."""
    positions = np.unravel_index(row, nodes.shape(scope))
    cells = [f"{nodes.name(node)}={nodes.values[node][int(at)]}" for node, at in zip(scope, positions, strict=True)]
    return f"{where}, row {', '.join(cells)}" if cells else where


def as_array(table: Any, shape: tuple[int, ...], where: str, axes: str = "") -> Floats:
    """A new array of this shape, from anything that holds real numbers."""
    try:
        given = np.asarray(table)
    except ValueError:
        raise ModelError(f"{where}: rows of different lengths; expected shape {shape}{axes}") from None
    if given.dtype.kind not in "biuf":
        strangers = [item for item in np.asarray(table, object).flat if not hasattr(item, "__float__")]
        if strangers or given.dtype.kind != "O":
            advice = _MAPPING_ADVICE * any(isinstance(item, Mapping) for item in strangers)
            raise ModelError(f"{where}: expected real numbers, got {listing(strangers or given.flat, 1)}{advice}")
    if given.shape != shape:
        raise ModelError(f"{where}: the table has shape {given.shape}; expected {shape}{axes}")
    try:
        return np.array(given, dtype=np.float64, order="C")
    except OverflowError:
        raise ModelError(f"{where}: a number is too large") from None


def is_sparse(given: object) -> bool:
    """Whether it is a matrix or an array of `scipy.sparse`."""
    sparse = sys.modules.get("scipy.sparse")  # whoever has such a matrix has imported it
    return sparse is not None and sparse.issparse(given)


def _is_real(number: Any) -> bool:
    return hasattr(number, "__float__") and np.ndim(number) == 0 and np.asarray(number).dtype.kind in "biufO"


class Distributions:
    """Reads the ways to give the distribution of a node: one certain value, a mapping, or a list of probabilities."""

    def __init__(self, nodes: Nodes, node: int) -> None:
        self._values, self.size = nodes.values[node], nodes.sizes[node]
        self._name = nodes.name(node - nodes.first_next if node >= nodes.first_next else node)
        self._positions: dict[Any, int] = {}  # of the values met so far
        self._names = {} if is_numeric(self._values) else {name: at for at, name in enumerate(self._values)}

    def entries(self, given: Any, where: str) -> tuple[Any, Any]:
        """The positions that get a probability, and those."""
        kind = type(given)
        if kind is int or kind is str:
            found = self._positions.get(given)
            return (self._position(given, where) if found is None else found,), (1.0,)
        if (kind is list or kind is tuple) and len(given) == self.size and _PLAIN_NUMBERS.issuperset(map(type, given)):
            if self.size <= _SHORT_ROW:
                return range(self.size), given
            return list(itertools.compress(range(self.size), given)), list(filter(None, given))
        if isinstance(given, np.ndarray) and given.ndim == 0:
            given = given.item()
        if isinstance(given, Mapping):
            for chance in given.values():
                if type(chance) not in _PLAIN_NUMBERS and not _is_real(chance):
                    raise ModelError(f"{where}: {chance!r} is not a probability")
            # At the edge of its numbers, a formula often gives no chance to the one beyond.
            values = [value for value, chance in given.items() if chance != 0 or not is_numeric(self._values)]
            return [self._position(value, where) for value in values], [given[value] for value in values]
        if isinstance(given, str | Real | np.bool_) or given is None:
            return (self._certain(given, where),), (1.0,)
        if is_sparse(given) and given.shape in ((1, self.size), (self.size,)):
            given = given.toarray().ravel()
        row = as_array(given, (self.size,), where, " (one probability for each value)")
        return np.flatnonzero(row).tolist(), row[row != 0].tolist()

    def _position(self, value: Any, where: str) -> int:
        key = value if type(value) in (int, str) else (type(value), value)  # True is not always read as 1 is
        if (found := self._positions.get(key)) is None:
            found = self._looked_up(value, where)
            if len(self._positions) < _MOST_REMEMBERED:
                self._positions[key] = found
        return found

    def _looked_up(self, value: Any, where: str) -> int:
        if isinstance(value, int | np.integer) and isinstance(self._values, range) and int(value) in self._values:
            return self._values.index(int(value))
        if isinstance(value, str) and value in self._names:
            return self._names[value]
        return position_of(self._values, value, self._name, where)

    def _certain(self, given: Any, where: str) -> int:
        try:
            return self._position(given, where)
        except ModelError:
            is_discrete = isinstance(given, str | Integral | np.bool_)
            looks_like_a_chance = given is None or (not is_discrete and 0 <= given <= 1)
            if not looks_like_a_chance and (is_numeric(self._values) or is_discrete):
                raise
        raise ModelError(
            f"{where}: expected a value of {self._name!r} or one probability for each "
            f"of its {self.size} values, got {given!r}"
        )


class Calls:
    """Calls a function for the rows of one table. A row that is skipped, or fails and is excused, stays empty."""

    def __init__(self, nodes: Nodes, scope: Scope, usage: Usage | None, where: str, bar: ProgressBar) -> None:
        self._nodes, self._scope, self._usage, self._where, self._bar = nodes, scope, usage, where, bar

    def numbers(self, function: Callable[..., Any]) -> Floats:
        """One number a row; NaN in an empty one."""
        numbers = np.full(self._nodes.n_cells(self._scope), np.nan)

        def note(row: int, result: Any) -> None:
            numbers[row] = result if type(result) in _PLAIN_NUMBERS else as_array(result, (), "")

        self._for_each_row(function, note)
        return numbers.reshape(self._nodes.shape(self._scope))

    def probabilities(self, function: Callable[..., Any], node: int, require: Callable[[int], None]) -> Cells:
        """One distribution a row; zeros in an empty one. `require` is told how many numbers there are so far."""
        reader, shape = Distributions(self._nodes, node), self._nodes.shape((*self._scope, node))
        lengths = array("i", [0]) * self._nodes.n_cells(self._scope)
        positions, chances = array("i" if reader.size < 1 << 31 else "q"), array("d")

        def note(row: int, result: Any) -> None:
            places, numbers = reader.entries(result, "")
            chances.fromlist(list(numbers))  # first, since it fails as a whole if it fails
            positions.extend(places)
            lengths[row] = len(places)
            if len(chances) % _ENTRIES_BETWEEN_CHECKS < len(places):
                require(len(chances))

        self._for_each_row(function, note)
        require(len(chances))
        if not is_worth_packing(math.prod(shape), len(chances)):
            cells = np.repeat(np.arange(len(lengths)) * reader.size, np.asarray(lengths))
            cells += np.asarray(positions)
            return np.bincount(cells, np.asarray(chances), math.prod(shape)).astype(float, copy=False).reshape(shape)
        starts = starts_of(np.asarray(lengths)).astype(np.int32 if len(chances) < 1 << 31 else np.int64)
        matrix = sparse_rows((np.asarray(chances), np.asarray(positions), starts), (len(lengths), reader.size))
        matrix.sum_duplicates()
        matrix.eliminate_zeros()
        return PackedCells(matrix, shape)

    def _for_each_row(self, function: Callable[..., Any], note: Callable[[int, Any], None]) -> None:
        rows = enumerate(itertools.product(*(self._nodes.values[node] for node in self._scope)))
        if self._usage is not None and self._usage.skipped is not None:
            rows = itertools.compress(rows, (~self._usage.skipped).tobytes())  # type: ignore[assignment]
        for row, arguments in rows:
            try:
                result = function(*arguments)
            except MemoryError:
                raise
            except Exception as error:
                self._fail(row, f": the function raised {type(error).__name__}: {error}", error)
                continue
            try:
                note(row, result)
            except ModelError as error:
                self._fail(row, str(error), None)
            except OverflowError:
                self._fail(row, ": a number is too large", None)
            self._bar.update()

    def _fail(self, row: int, problem: str, cause: Exception | None) -> None:
        if self._usage is None or not self._usage.excused.flat[row]:
            raise ModelError(row_label(self._nodes, self._scope, row, self._where) + problem) from cause

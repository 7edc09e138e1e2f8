"""Turns a user's lists, arrays and functions into checked tables, with errors that name the row."""

import itertools
import math
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import NDArray

from factored_gym.model.factors import Table
from factored_gym.model.spaces import Spaces
from factored_gym.support.arrays import Floats
from factored_gym.support.checks import format_count, listing
from factored_gym.support.errors import ModelError
from factored_gym.support.memory import get_memory_limit, require_memory

# Wide enough for tables that were computed in single precision.
_SUM_TOLERANCE = 1e-6
# The model's copy, the simulator's flat copy and its cumulative sums.
BYTES_PER_CELL = 24


def check_names(names: Any, what: str) -> tuple[str, ...]:
    """An ordered collection of distinct, non-empty strings."""
    ordered = not isinstance(names, Set) or isinstance(names, type({}.keys()))
    if isinstance(names, str | bytes) or not isinstance(names, Iterable) or not ordered:
        raise ModelError(f"{what}: expected a list of names, got {names!r}")
    names = tuple(names)
    for name in names:
        if not isinstance(name, str) or not name:
            raise ModelError(f"{what}: a name must be a non-empty string, got {name!r}")
    if len(set(names)) < len(names):
        raise ModelError(f"{what}: {Counter(names).most_common(1)[0][0]!r} is repeated")
    return tuple(map(str, names))


def require_table_memory(cells: int, where: str, n_variables: int) -> None:
    """Refuse a table that the memory limit cannot hold."""
    require_memory(
        cells * BYTES_PER_CELL,
        f"{where} cannot be tabulated: a table over {n_variables} variables has {format_count(cells)} entries and",
        "A table grows exponentially with the variables that it depends on.",
    )


class Tabulator:
    """Builds tables over one set of variables. `where` says whose table it is, for messages."""

    def __init__(self, spaces: Spaces) -> None:
        self.spaces, self.names, self.values = spaces, spaces.names, spaces.values
        self._free_cells = get_memory_limit() // BYTES_PER_CELL
        self._used_cells = 0
        # Models repeat one table object for many variables; check and store it once.
        self._seen: dict[tuple[Any, ...], tuple[Any, NDArray[Any]]] = {}

    def scope(self, names: Any, where: str) -> tuple[int, ...]:
        """The numbers of the named variables."""
        return tuple(self.spaces.position(name, where) for name in check_names(names, f"{where}, its variables"))

    def numbers(self, scope: tuple[int, ...], table: Any, where: str) -> Table:
        """A table of finite numbers."""
        return self._table(scope, None, table, where, self._check_finite)

    def conditions(self, scope: tuple[int, ...], table: Any, where: str) -> Table:
        """A table of truth values."""
        return self._table(scope, None, table, where, self._check_boolean)

    def probabilities(self, scope: tuple[int, ...], variable: int, table: Any, where: str) -> Table:
        """A table whose last axis holds a distribution over the values of `variable`."""
        return self._table(scope, variable, table, where, self._check_rows)

    def distribution(self, variable: int, given: Any, where: str) -> Any:
        """Probabilities from one certain value or a mapping; anything else is passed on as it is."""
        if isinstance(given, np.ndarray) and given.ndim == 0:
            given = given.item()
        if isinstance(given, str | Integral | np.bool_):
            given = {given: 1.0}
        if isinstance(given, float | np.floating) or given is None:
            raise ModelError(
                f"{where}: expected a value of {self.names[variable]!r} or one probability for each "
                f"of its {len(self.values[variable])} values, got {given!r}"
            )
        if not isinstance(given, Mapping):
            return given
        row = [0.0] * len(self.values[variable])
        for value, probability in given.items():
            index = self.spaces.value_index(variable, value, where)
            try:
                row[index] += probability
            except (TypeError, OverflowError):
                raise ModelError(f"{where}: {probability!r} is not a probability") from None
        return row

    def _table(
        self,
        scope: tuple[int, ...],
        child: int | None,
        table: Any,
        where: str,
        check: Callable[[Floats, tuple[int, ...], str], NDArray[Any]],
    ) -> Table:
        axes = scope if child is None else (*scope, child)
        shape = tuple(len(self.values[axis]) for axis in axes)
        key = (id(table), check.__name__, tuple(self.values[a] for a in axes) if callable(table) else shape)
        if key not in self._seen:
            self._reserve(math.prod(shape), where, len(scope))
            if callable(table):
                array = self._call(table, scope, child, shape, where)
            else:
                labels = [repr(self.names[axis]) for axis in scope] + ["next value"] * (child is not None)
                array = _as_array(table, shape, where, f" (axes: {', '.join(labels)})" if labels else "")
            # Holding `table` keeps its id from being reused.
            self._seen[key] = (table, check(array, scope, where))
        return Table(scope, self._seen[key][1])

    def _reserve(self, cells: int, where: str, n_variables: int) -> None:
        self._used_cells += cells
        if self._used_cells > self._free_cells:
            require_table_memory(cells, where, n_variables)
            require_memory(self._used_cells * BYTES_PER_CELL, f"the model's tables up to {where}")

    def _call(
        self, function: Any, scope: tuple[int, ...], child: int | None, shape: tuple[int, ...], where: str
    ) -> Floats:
        array = np.empty(shape)
        for index in itertools.product(*map(range, shape[: len(scope)])):
            row = self._row(scope, index, where)
            try:
                result = function(*(self.values[v][i] for v, i in zip(scope, index, strict=True)))
            except Exception as error:
                raise ModelError(f"{row}: the function raised {type(error).__name__}: {error}") from error
            if child is not None:
                result = self.distribution(child, result, row)
            array[index] = _as_array(result, shape[len(scope) :], row, "")
        return array

    def _row(self, scope: tuple[int, ...], index: Sequence[int], where: str) -> str:
        cells = [f"{self.names[v]}={self.values[v][i]}" for v, i in zip(scope, index, strict=False)]
        return f"{where}, row {', '.join(cells)}" if cells else where

    def _refuse(self, bad: Any, array: Any, scope: tuple[int, ...], where: str, problem: str) -> None:
        if bad.any():
            index = tuple(int(i) for i in np.unravel_index(np.argmax(bad), np.shape(bad)))
            raise ModelError(f"{self._row(scope, index, where)}: {problem.format(float(array[index]))}")

    def _check_finite(self, array: Floats, scope: tuple[int, ...], where: str) -> Floats:
        self._refuse(np.isnan(array), array, scope, where, "expected a finite number, got NaN")
        self._refuse(np.isinf(array), array, scope, where, "expected a finite number, got {}")
        return array

    def _check_boolean(self, array: Floats, scope: tuple[int, ...], where: str) -> NDArray[Any]:
        self._refuse((array != 0) & (array != 1), array, scope, where, "expected true or false, got {}")
        return array.astype(bool)

    def _check_rows(self, array: Floats, scope: tuple[int, ...], where: str) -> Floats:
        self._check_finite(array, scope, where)
        self._refuse(array < -1e-12, array, scope, where, "negative probability {:g}; expected 0 to 1")
        np.maximum(array, 0, out=array)
        sums = array.sum(axis=-1, keepdims=True)
        error = np.abs(sums - 1)
        self._refuse(error > _SUM_TOLERANCE, sums, scope, where, "probabilities sum to {:.9g}; expected 1")
        # Rows that are right to rounding stay untouched, so that saving and loading changes no bit.
        return np.where(error > 1e-12, array / sums, array)


def _as_array(table: Any, shape: tuple[int, ...], where: str, axes: str) -> Floats:
    try:
        array = np.asarray(table)
    except ValueError:
        raise ModelError(f"{where}: rows of different lengths; expected shape {shape}{axes}") from None
    if array.dtype.kind not in "biuf":
        strangers = [item for item in np.asarray(table, object).flat if not hasattr(item, "__float__")]
        if strangers or array.dtype.kind != "O":
            raise ModelError(f"{where}: expected real numbers, got {listing(strangers or array.flat, 1)}")
    if array.shape != shape:
        raise ModelError(f"{where}: the table has shape {array.shape}; expected {shape}{axes}")
    try:
        return np.array(array, dtype=np.float64, order="C")
    except OverflowError:
        raise ModelError(f"{where}: a number is too large") from None

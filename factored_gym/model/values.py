"""The values that a variable or an intermediate can take: names, or numbers in increasing order."""

import bisect
import itertools
import math
from collections import Counter
from collections.abc import Iterable, Sequence, Set
from numbers import Integral, Real
from typing import Any

import numpy as np

from factored_gym.model.tabulation import require_table_memory
from factored_gym.support.checks import listing, unknown
from factored_gym.support.errors import ModelError

Values = Sequence[Any]
"""A tuple of names, or a range or tuple of numbers. Observations and tables' axes hold positions in it."""

# A computed number is taken for a declared one if they differ by this share of the gap to the next, as 0.1 + 0.2 does.
_ROUNDING = 1e-6


def check_names(names: Any, what: str) -> tuple[str, ...]:
    """An ordered collection of distinct, non-empty strings."""
    names = check_ordered(names, what)
    for name in names:
        if not isinstance(name, str) or not name:
            raise ModelError(f"{what}: a name must be a non-empty string, got {name!r}")
    refuse_repeats(names, what)
    return tuple(map(str, names))


def check_ordered(items: Any, what: str) -> tuple[Any, ...]:
    """The items of a list, or of anything else that has an order and is no text."""
    ordered = not isinstance(items, Set) or isinstance(items, type({}.keys()))
    if isinstance(items, str | bytes) or not isinstance(items, Iterable) or not ordered:
        raise ModelError(f"{what}: expected a list of names, got {items!r}")
    return tuple(items)


def refuse_repeats(items: Sequence[Any], what: str) -> None:
    """Name the first item that occurs twice."""
    if len(set(items)) < len(items):
        raise ModelError(f"{what}: {Counter(items).most_common(1)[0][0]!r} is repeated")


def check_values(given: Any, what: str) -> Values:
    """The values from a size, names or numbers."""
    values: Values
    if isinstance(given, Integral) and not isinstance(given, bool):
        given = range(int(given))
    if isinstance(given, range):
        require_table_memory(max(0, (given.stop - given.start) // given.step), what, 1)
        values = tidy(given) if given.step > 0 else _check_numbers(tuple(given), what)
    else:
        items = check_ordered(given, f"{what} (a size, or value names or numbers)")
        is_numbers = any(isinstance(item, Real | np.bool_) for item in items)
        values = _check_numbers(items, what) if is_numbers else check_names(items, what)
    if not values:
        raise ModelError(f"{what}: expected at least one value, got {given!r}")
    return values


def is_numeric(values: Values) -> bool:
    """Whether the values are numbers, and so have an order."""
    return not isinstance(values[0], str)


def tidy(numbers: Values) -> Values:
    """Evenly spaced integers as a range, so that equal values have one spelling."""
    if not isinstance(numbers, range) and not all(type(number) is int for number in numbers):
        return tuple(numbers)
    if not numbers:
        return range(0)
    spaced = range(numbers[0], numbers[-1] + 1, numbers[1] - numbers[0] if len(numbers) > 1 else 1)
    is_spaced = isinstance(numbers, range) or all(a == b for a, b in itertools.zip_longest(numbers, spaced))
    return spaced if is_spaced else tuple(numbers)


def position_of(values: Values, value: Any, name: object, where: str) -> int:
    """Where a value stands. A named one may also be given by its position; a number is never a position."""
    if not is_numeric(values):
        if isinstance(value, str) and value in values:
            return values.index(value)
        if isinstance(value, Integral | np.bool_) and 0 <= int(value) < len(values):
            return int(value)
        raise ModelError(f"{where}: {unknown(f'{name!r} value', value, values)}")
    if _is_finite_number(value):
        number = int(value) if isinstance(value, Integral | np.bool_) else float(value)
        above = bisect.bisect_left(values, number)
        near = range(max(above - 1, 0), min(above + 1, len(values)))
        nearest = min(near, key=lambda position: abs(values[position] - number))
        gap = abs(values[nearest] - values[nearest - 1 if nearest else min(1, len(values) - 1)]) or 1
        if abs(values[nearest] - number) <= _ROUNDING * gap:
            return nearest
    shown = value.item() if isinstance(value, np.generic) else value
    raise ModelError(f"{where}: unknown {name!r} value {shown!r}; expected {_spelled(values)}")


def _is_finite_number(value: Any) -> bool:
    magnitude: Any = abs(value) if isinstance(value, Real | np.bool_) else math.inf
    return bool(magnitude < 1e308)


def _spelled(numbers: Values) -> str:
    if isinstance(numbers, range) and len(numbers) > 2:
        return f"{numbers[0]} to {numbers[-1]}" + f" in steps of {numbers.step}" * (numbers.step > 1)
    return f"one of {listing(numbers, 12)}"


def _check_numbers(items: tuple[Any, ...], what: str) -> Values:
    for item in items:
        if not isinstance(item, Real | np.bool_):
            raise ModelError(f"{what}: expected only names or only numbers, got {item!r} among numbers")
        if not _is_finite_number(item):
            raise ModelError(f"{what}: a value must be a finite number, got {item!s:.40}")
    is_whole = all(item == math.floor(float(item)) or isinstance(item, Integral) for item in items)
    numbers = [int(item) if is_whole or isinstance(item, Integral) else float(item) for item in items]
    refuse_repeats(numbers, what)
    for earlier, later in itertools.pairwise(numbers):
        if later < earlier:
            raise ModelError(f"{what}: numbers must be in increasing order, but {later!r} follows {earlier!r}")
    return tidy(numbers)

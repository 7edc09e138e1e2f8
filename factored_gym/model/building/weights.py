"""Reads the terms of a sum, a chance or a budget. A term has one weight, or a number for each of its values."""

from collections.abc import Mapping
from numbers import Integral, Real
from typing import Any

import numpy as np

from factored_gym.model.declarations import ACTION, Given
from factored_gym.model.nodes import Name, Weight
from factored_gym.model.values import Values, check_ordered, counted_names, is_numeric, position_of, refuse_repeats
from factored_gym.support.arrays import Floats
from factored_gym.support.errors import ModelError


def given_weights(terms: Any, where: str) -> dict[Name, Any]:
    """Each term's name with its weight, which is not checked yet."""
    names = check_ordered(terms, where)
    for term in names:
        if term is ACTION:
            raise ModelError(f"{where} cannot add up fg.ACTION, a name; turn it into numbers in an fg.Intermediate")
        if not isinstance(term, str | Given):
            raise ModelError(f"{where}: a name must be a non-empty string, got {term!r}")
    refuse_repeats(names, where)
    if not names:
        raise ModelError(f"{where}: expected at least one term")
    return dict(terms) if isinstance(terms, Mapping) else dict.fromkeys(names, 1)


def check_weight(given: Any, name: Name, values: Values, where: str, *, whole: bool) -> Weight:
    """One number, or a tuple with a number for each value. With `whole`, they are integers."""

    def number(item: Any) -> float:
        if (whole or is_number(item)) and (
            isinstance(item, Integral) or (whole and isinstance(item, float) and item.is_integer())
        ):
            return int(item)
        if whole or not is_number(item):
            expected = "an integer" if whole else "a finite number"
            raise ModelError(f"{where}: the weight of {name!r} must be {expected}, got {item!r}")
        return float(item)

    if isinstance(given, Mapping):
        counted = {position_of(values, value, name, where): number(item) for value, item in given.items()}
        return tuple(counted.get(position, 0) for position in range(len(values)))
    if isinstance(given, np.ndarray):
        given = given.tolist()
    if not isinstance(given, list | tuple):
        return number(given)
    if len(given) != len(values):
        raise ModelError(f"{where}: {name!r} has {len(values)} values, but is given {len(given)} numbers")
    return tuple([item if whole and type(item) is int else number(item) for item in given])


def weighted(weight: Weight, name: Name, values: Values, where: str) -> Floats:
    """What a term adds at each of its values."""
    if isinstance(weight, tuple):
        return np.array(weight, dtype=float)
    if not is_numeric(values) and len(values) > 2:
        raise ModelError(
            f"{where} cannot count {name!r}, whose values are names. Say what each counts, "
            f"as in {{{name!r}: {{{values[1]!r}: 1}}}}"
        )
    numbers = values if is_numeric(values) else counted_names(values, f"{where}, for {name!r},")
    return float(weight) * np.array(numbers, dtype=float)


def is_number(value: Any) -> bool:
    """Whether it is a finite number, and no truth value."""
    magnitude: Any = abs(value) if isinstance(value, Real) and not isinstance(value, bool) else np.inf
    return bool((float(magnitude) if isinstance(magnitude, np.floating) else magnitude) < 1e308)

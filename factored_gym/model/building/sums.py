"""Works out the values of a sum from those of its terms."""

import math
from collections.abc import Sequence
from fractions import Fraction
from typing import Any

import numpy as np

from factored_gym.model.nodes import Name, Scope, SumRule, Weight
from factored_gym.model.values import Values, counted_names, is_numeric, tidy
from factored_gym.support.arrays import Ints, totals_after
from factored_gym.support.checks import listing
from factored_gym.support.errors import ModelError

MOST_VALUES = 100_000
"""Each value is a row in every table that reads the sum, and a column in its distribution."""

_FINEST_UNIT = 10**9  # a float is read as the nearest fraction with at most this denominator, so 0.1 is a tenth
_ROUNDING = 1e-12  # the share of a term's span by which that fraction may be off
_LARGEST_COUNT = 2**62  # counts are 64-bit integers


def sum_rule(
    name: str, terms: Scope, labels: Sequence[Name], values: Sequence[Values], weights: tuple[Weight, ...]
) -> tuple[SumRule, Values]:
    """The rule of a sum and its values. `labels` and `values` are those of the terms."""
    too_many = ModelError(
        f"the sum {name!r} has too many values: more than {MOST_VALUES:,}, or no common unit. "
        "Round its weights and its terms' values to a coarser unit"
    )
    pairs = zip(values, weights, strict=True)
    if any(len(term) > MOST_VALUES and weight and not isinstance(weight, tuple) for term, weight in pairs):
        raise too_many
    weighted: list[Any] = [
        weight if isinstance(weight, tuple) else [weight * number for number in _numbers(name, label, term)]
        for label, term, weight in zip(labels, values, weights, strict=True)
    ]
    scale = math.lcm(*(number.denominator for term in weighted for number in term))
    lows = [min(term) for term in weighted]
    rises = [[int((number - low) * scale) for number in term] for term, low in zip(weighted, lows, strict=True)]
    unit = math.gcd(*(rise for term in rises for rise in term)) or 1
    if sum(map(max, rises)) // unit > _LARGEST_COUNT:
        raise too_many
    increments = tuple(np.array([rise // unit for rise in term], dtype=np.int64) for term in rises)
    totals: Ints | None = np.zeros(1, dtype=np.int64)
    for term in increments:
        assert totals is not None
        if (totals := totals_after(totals, term, MOST_VALUES)) is None:
            raise too_many
    assert totals is not None
    least = int(sum(lows) * scale)
    counts = [least + unit * total for total in totals.tolist()]
    return SumRule(terms, weights, increments, totals), tidy(counts if scale == 1 else [n / scale for n in counts])


def _numbers(name: str, label: Name, values: Values) -> Sequence[int | Fraction]:
    if isinstance(values, range):
        return values
    if is_numeric(values):
        return [_fraction(value, values[-1] - values[0]) for value in values]
    if len(values) > 2:
        raise ModelError(
            f"the sum {name!r} cannot add up {label!r}, whose values are names: {listing(values)}. Give it numbers, "
            f"or say what each counts, as in {{{label!r}: {{{values[1]!r}: 1}}}}"
        )
    return counted_names(values, f"the sum {name!r}, for {label!r},")


def _fraction(value: float, span: float) -> Fraction:
    """The simple fraction that the value stands for. One too small for that is read as its decimal digits."""
    simple = Fraction(value).limit_denominator(_FINEST_UNIT)
    is_close = math.isclose(simple, value, rel_tol=_ROUNDING, abs_tol=_ROUNDING * span)
    return simple if is_close else Fraction(f"{value:.12g}")

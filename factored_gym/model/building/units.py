"""Counts a budget's real costs in whole units, so that a sum of them is the same in whatever order it is added."""

import math
from collections.abc import Iterator, Sequence
from fractions import Fraction

import numpy as np
from numpy.typing import ArrayLike

from factored_gym.support.arrays import Floats, Ints, starts_of

ROUNDING = 1e-13
"""The share of their size by which real numbers may be off, so that three times 0.1 is within a limit of 0.3."""

_LARGEST_COUNT = 2**52  # counts are compared with limits in double precision
_DIGITS = 6  # of a unit that is looked for; also as many as single precision keeps
_SHORT_BITS = 12  # a number with no more, such as 3/4096, is meant as it stands


def as_written(numbers: ArrayLike) -> Floats:
    """The numbers, with a short decimal in place of its rounding to single precision."""
    result = np.array(numbers, dtype=float)
    with np.errstate(all="ignore"):
        is_long = (np.frexp(result)[0] * 2**_SHORT_BITS % 1 > 0) & (result % 1 > 0)
        for place in np.flatnonzero(is_long & (result.astype(np.float32) == result)):
            short = float(f"{result.flat[place]:.{_DIGITS}g}")
            if float(np.float32(short)) == result.flat[place]:
                result.flat[place] = short
    return result


def in_units(terms: Sequence[Floats], reach: float) -> tuple[list[Ints], float, float]:
    """Each term in whole units above its least value; the unit; and the most that a sum is off beyond `ROUNDING`.

    The unit is common to all where there is such a one, since elimination needs small counts. Otherwise it is as fine
    as double precision. No limit lies more than `reach` above the least sum.
    """
    starts = starts_of([len(term) for term in terms])
    values = np.concatenate(terms)
    least = np.repeat(np.minimum.reduceat(values, starts[:-1]), np.diff(starts))
    rises = values - least
    tolerance = ROUNDING / 4 * (np.abs(values) + np.abs(least))

    def total(numbers: Floats) -> float:
        return float(np.maximum.reduceat(numbers, starts[:-1]).sum())

    for unit in _likely_units(rises):
        counts = np.rint(rises / unit)
        if total(counts) <= _LARGEST_COUNT and np.all(np.abs(counts * unit - rises) <= tolerance):
            common = int(np.gcd.reduce(counts.astype(np.int64))) or 1
            return np.split(counts.astype(np.int64) // common, starts[1:-1]), unit * common, 0.0
    # A prohibitive cost must not make the unit too coarse for the others.
    rises = np.minimum(rises, max(2 * reach, rises[rises > 0].min()))
    unit = 2.0 ** math.ceil(math.log2(total(rises) / _LARGEST_COUNT))
    counts = np.rint(rises / unit)
    return np.split(counts.astype(np.int64), starts[1:-1]), unit, total(np.abs(counts * unit - rises))


def _likely_units(rises: Floats) -> Iterator[float]:
    """1 for integers; a simple fraction of the largest; and then tenths, hundredths and so on."""
    if np.all(rises % 1 == 0):
        yield 1.0
    largest = float(rises.max())
    shares = (Fraction(rise / largest).limit_denominator(10**_DIGITS) for rise in np.unique(rises).tolist())
    if (parts := math.lcm(*(share.denominator for share in shares))) <= 10**_DIGITS:
        yield largest / parts
    yield from (10.0**-digits for digits in range(1, _DIGITS + 1))

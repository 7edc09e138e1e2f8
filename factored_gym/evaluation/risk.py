"""Estimates of what is no plain mean: a ratio of means, a quantile, and the mean of a tail."""

import math

import numpy as np

from factored_gym.evaluation.estimates import Estimate
from factored_gym.support.arrays import Floats
from factored_gym.support.checks import check_number
from factored_gym.support.errors import InputError

_FEWEST_IN_TAIL = 10  # episodes. With fewer, a standard error says little
_NORMAL_95 = 1.96  # standard deviations that hold 95% of a normal distribution


def ratio_of(above: Floats, below: Floats) -> Estimate:
    """The ratio of two means over the same episodes, with its standard error by the delta method."""
    unit = float(below.mean())
    ratio = float(above.mean()) / unit
    return Estimate(ratio, Estimate.of(above - ratio * below).stderr / abs(unit), len(above))


def quantile_of(sample: Floats, level: float) -> Estimate:
    """The least number that this share of the sample does not exceed.

    The standard error follows from the two order statistics that hold the true quantile with a chance of 95%.
    """
    n = len(sample)
    _tail_size(n, level)
    margin = _NORMAL_95 * math.sqrt(level * (1 - level) / n)
    low, middle, high = np.quantile(sample, [level - margin, level, level + margin], method="inverted_cdf")
    return Estimate(float(middle), float(max(middle - low, high - middle)) / _NORMAL_95, n)


def tail_mean(sample: Floats, level: float) -> Estimate:
    """The mean of the numbers below this quantile; above one half, of those above it (Rockafellar and Uryasev)."""
    n_tail = _tail_size(len(sample), level)
    quantile = quantile_of(sample, level).mean
    beyond = (
        np.minimum(sample - quantile, 0) / level if level <= 0.5 else np.maximum(sample - quantile, 0) / (1 - level)
    )
    excess = Estimate.of(beyond)
    return Estimate(quantile + excess.mean, excess.stderr, n_tail)


def _tail_size(n: int, level: float) -> int:
    share = min(check_number("level", level, 0, 1, exclusive=True), 1 - level)
    if round(n * share, 6) < _FEWEST_IN_TAIL:
        needed = math.ceil(round(_FEWEST_IN_TAIL / share, 6))
        raise InputError(f"the level {level:g} needs at least {needed:,} episodes, but there are {n:,}")
    return round(n * share)

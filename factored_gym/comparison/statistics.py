"""Estimates from a table of returns, with a row for each training seed and a column for each episode."""

import math
from bisect import bisect_left

import numpy as np

from factored_gym.evaluation import Estimate
from factored_gym.support.arrays import Floats

_ROUNDING = 1e-9  # so that a part which holds all the noise keeps its own n
# A policy that beats the reference so surely, and by more than a printed share's last digit, shows it is no optimum.
_BEYOND_LUCK, _VISIBLE_SHARE = 0.9999, 0.001


def over_seeds_and_episodes(returns: Floats, *, ignores_seed: bool = False) -> Estimate:
    """The mean, with an error that counts both sources of noise.

    Each source needs two samples, or the error is NaN; with `ignores_seed`, one seed is known to stand for all.
    The noise that belongs to neither alone is counted twice, so the interval leans wide.
    """
    n_seeds, n_episodes = returns.shape
    if n_episodes == 1 or (n_seeds == 1 and not ignores_seed):
        return Estimate(float(returns.mean()), math.nan, 1)
    parts = [Estimate.of(returns.mean(axis=0)), *([Estimate.of(returns.mean(axis=1))] if n_seeds > 1 else [])]
    stderr = math.hypot(*(part.stderr for part in parts))
    # The parts' 95% margins add as squares, and the sum gets the largest n whose margin is at least that. With two
    # seeds, Welch and Satterthwaite's degrees of freedom would cover as little as 87%.
    needed = (1 - _ROUNDING) * math.hypot(*(_margin(part) for part in parts))
    candidates = range(2, max(part.n for part in parts) + 1)
    n_wide_enough = bisect_left(candidates, True, key=lambda n: _margin(Estimate(0, stderr, n)) < needed)
    return Estimate(float(returns.mean()), stderr, candidates[n_wide_enough - 1])


def clearly_beats(returns: Floats, reference: Floats) -> bool:
    """Whether these policies earn more than the reference's one row, on the same episodes."""
    lead = Estimate.of(returns.mean(axis=0) - reference)
    return lead.lower_limit(_BEYOND_LUCK) > _VISIBLE_SHARE * abs(float(np.mean(reference)))


def _margin(estimate: Estimate) -> float:
    return Estimate(0, estimate.stderr, estimate.n).interval()[1]

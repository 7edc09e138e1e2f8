"""How large a model's rewards are: hard bounds, and the size of those that matter."""

from collections.abc import Sequence
from statistics import median_low

import numpy as np

from factored_gym.model.factors import Factor
from factored_gym.support.arrays import Floats

# Taking a cost for a penalty only makes tolerances finer, so the ratio is the least that people use to forbid a thing.
_DWARFS = 1000


def reward_range(rewards: Sequence[Factor], n_actions: int, *, may_end: bool) -> tuple[float, float]:
    """Bounds on the reward of one step. With `may_end` they include the 0 of a terminal state."""
    lows, highs = np.zeros(n_actions), np.zeros(n_actions)
    for factor in rewards:
        if not factor.cases:
            lows += factor.default.entries.min()
            highs += factor.default.entries.max()
            continue
        # Each action's own table is added: "default + change" would lose it beside a huge default.
        table_of_action = np.zeros(n_actions, dtype=np.int64)
        for number, case in enumerate(factor.cases, start=1):
            table_of_action[list(case.actions)] = number
        lows += np.array([table.entries.min() for table in factor.tables])[table_of_action]
        highs += np.array([table.entries.max() for table in factor.tables])[table_of_action]
    low, high = float(lows.min()), float(highs.max())
    return (min(low, 0), max(high, 0)) if may_end else (low, high)


def reward_scale(rewards: Sequence[Factor], bounds: tuple[float, float]) -> float:
    """The unit of default tolerances: the reward's range `bounds`, but not stretched by huge penalties."""
    terms = [np.unique(np.concatenate([table.entries for table in factor.tables])) for factor in rewards]
    least_penalty = _least_penalty(np.concatenate([np.zeros(0), *terms]))
    ordinary = [values[values > -least_penalty] for values in terms]
    spreads = [median_low(gaps) * len(gaps) for gaps in map(_gaps, ordinary) if len(gaps)]
    if spreads:
        typical = 2 * len(spreads) * float(median_low(spreads))
    else:  # as on a shortest path, where every step costs the same
        typical = sum(float(np.abs(values).max(initial=0)) for values in ordinary) or np.inf
    low, high = bounds
    return min(high - low, typical) or abs(high) or 1.0


def _least_penalty(values: Floats) -> float:
    """The first size that is large in itself and dwarfs all smaller ones; infinite if there is none."""
    sizes = np.unique(np.abs(values[values != 0]))
    return float(sizes[1:][sizes[1:] / _DWARFS >= np.maximum(sizes[:-1], 1)].min(initial=np.inf))


def _gaps(values: Floats) -> Floats:
    """The steps between sorted values, but for those that are only rounding."""
    return np.diff(values)[~np.isclose(values[1:], values[:-1], rtol=1e-12, atol=0)]

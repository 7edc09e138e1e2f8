"""How large a model's rewards are: hard bounds, and the size of those that matter."""

from collections.abc import Sequence
from statistics import median_low

import numpy as np

from factored_gym.model.factors import Factor
from factored_gym.support.arrays import Floats


def reward_range(rewards: Sequence[Factor], n_actions: int, *, may_end: bool) -> tuple[float, float]:
    """Bounds on the reward of one step. With `may_end` they include the 0 of a terminal state."""
    lows, highs = np.zeros(n_actions), np.zeros(n_actions)
    for factor in rewards:
        # Each action's own table is added: "default + change" would lose it beside a huge default.
        table_of_action = np.zeros(n_actions, dtype=np.int64)
        for number, case in enumerate(factor.cases, start=1):
            table_of_action[list(case.actions)] = number
        lows += np.array([table.values.min() for table in factor.tables])[table_of_action]
        highs += np.array([table.values.max() for table in factor.tables])[table_of_action]
    low, high = float(lows.min()), float(highs.max())
    return (min(low, 0), max(high, 0)) if may_end else (low, high)


def reward_scale(rewards: Sequence[Factor], bounds: tuple[float, float]) -> float:
    """The unit of default tolerances: the reward's range `bounds`, but not stretched by a few huge penalties."""
    spreads = []
    for factor in rewards:
        gaps = _gaps(np.concatenate([table.values.ravel() for table in factor.tables]))
        spreads += [median_low(gaps) * len(gaps)] if len(gaps) else []
    low, high = bounds
    typical = 2 * len(spreads) * float(median_low(spreads)) if spreads else np.inf
    return min(high - low, typical) or abs(high) or 1.0


def _gaps(values: Floats) -> Floats:
    """The steps between neighbouring values, but for those that are only rounding."""
    values = np.unique(values)
    return np.diff(values)[~np.isclose(values[1:], values[:-1], rtol=1e-12, atol=0)]

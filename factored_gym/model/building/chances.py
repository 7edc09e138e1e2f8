"""Turns an `fg.Chance` into ordinary nodes: its probability's two digits, which are known, and a draw for each.

With digits d and e in base B, the probability is (d + e / (B - 1)) / B. So a first draw is 1 with the chance
e / (B - 1), and the second with the chance (d + first) / B. Every table stays small, and planners need nothing new.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from factored_gym.model.declarations import Chance, Check, Intermediate
from factored_gym.model.nodes import DIGIT_BASE
from factored_gym.support.arrays import Floats


@dataclass(frozen=True)
class Digit:
    """Declares the coarse or the fine digit of a chance."""

    name: str
    chance: Chance
    is_fine: bool


def expanded(parts: Sequence[Any]) -> tuple[list[Any], list[Check]]:
    """The intermediates with each chance written out, and the checks that these are probabilities."""
    written, checks = [], []
    for part in parts:
        if not isinstance(part, Chance):
            written.append(part)
            continue
        coarse, fine, carry = (f"{part.name} ({role})" for role in ("coarse digit", "fine digit", "carry"))
        written += [
            Digit(coarse, part, is_fine=False),
            Digit(fine, part, is_fine=True),
            Intermediate(carry, 2, [fine], _tables()[0]),
            Intermediate(part.name, 2, [coarse, carry], _tables()[1]),
        ]
        checks.append(Check([coarse], _tables()[2], f"the chance {part.name!r} is not between 0 and 1"))
    return written, checks


@cache
def _tables() -> tuple[Floats, Floats, Any]:
    """One object each, so that a model stores them once. A coarse digit of B means that there is no probability."""
    digits = np.arange(DIGIT_BASE + 1)
    carried, drawn = digits[:-1] / (DIGIT_BASE - 1), np.minimum(np.add.outer(digits, [0, 1]) / DIGIT_BASE, 1)
    return np.stack([1 - carried, carried], -1), np.stack([1 - drawn, drawn], -1), digits < DIGIT_BASE

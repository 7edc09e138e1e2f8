"""What the tasks share whose action picks some of their machines, people, signals or arms."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from factored_gym.model import Budget
from factored_gym.support.arrays import Floats, Ints
from factored_gym.support.checks import check_integer

Action = int | Ints
"""Plain: 0 picks none, and i + 1 picks number i. Joint: 1 for each that is picked, and 0 for the others."""


def picking(names: Sequence[str], idle: str, most: int | None, argument: str) -> dict[str, Any]:
    """`FactoredMDP`'s arguments for picking at most `most` of these. None means plain actions, which pick one."""
    if most is None:
        return {"actions": [idle, *names]}
    binds = check_integer(argument, most) < len(names)
    return {"action_variables": dict.fromkeys(names, 2), "constraints": [Budget(names, at_most=most)] if binds else []}


def most_urgent(urgency: Floats | Ints, most: int | None) -> Ints:
    """The actions that pick by `urgency`, shape (candidates, n), where it is positive. Ties go to the first."""
    if most is None:
        return np.where(urgency.max(axis=0) > 0, urgency.argmax(axis=0) + 1, 0)
    actions = np.zeros(urgency.T.shape, dtype=np.int64)
    np.put_along_axis(actions, np.argsort(-urgency.T, axis=1, kind="stable")[:, :most], 1, axis=1)
    return actions * (urgency.T > 0)


def picked(action: Action | None) -> set[int]:
    """The numbers of those that an action picks; none before the first step."""
    if isinstance(action, np.ndarray) and action.ndim:
        return set(np.flatnonzero(action).tolist())
    return {int(action) - 1} if action else set()

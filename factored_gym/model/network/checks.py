"""Finds the steps that break one of a model's `fg.Check`s."""

from collections.abc import Sequence

import numpy as np

from factored_gym.model.factors import Demand
from factored_gym.model.network.table_index import TableIndex
from factored_gym.support.arrays import Bools, Ints


class Checks:
    """A model's checks, looked up together."""

    def __init__(self, checks: Sequence[Demand]) -> None:
        self._checks = checks
        self._index, arrays = TableIndex.flatten([check.table for check in checks])
        self._fails = ~np.concatenate([np.ravel(np.asarray(array)) for array in arrays])

    def first_failure(self, frame: Ints, actions: Ints, counts: Bools) -> tuple[int, str] | None:
        """The first column among those that count whose step breaks a check, and that check's message."""
        fails = self._fails[self._index.cells(frame)] & counts
        for number in np.flatnonzero(fails.any(axis=1)).tolist():
            check = self._checks[number]
            columns = fails[number] if check.actions is None else fails[number] & np.isin(actions, check.actions)
            if columns.any():
                return int(columns.argmax()), check.message
        return None

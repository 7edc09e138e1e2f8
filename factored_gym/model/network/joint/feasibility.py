"""Settles whether a state allows a joint action, where the actions can be neither listed nor eliminated.

Backtracking suits a narrow budget, and an integer program suits rules that pull against each other.
"""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache

import numpy as np

from factored_gym.model.network.joint.prefixes import Prefixes
from factored_gym.model.network.joint.rules import Rules, increments_matrix
from factored_gym.support.arrays import Bools, Floats, Ints, sparse_rows, starts_of
from factored_gym.support.errors import ModelError

_EXAMPLES = 1024  # legal actions of a narrow budget: comparing so many costs about as much as a local search
_REMEMBERED = 1024  # answers, one for each way in which a state sets the rules
_MOST_NODES = 10_000  # of branch and bound, in all attempts: some seconds. A time limit would make answers differ
_MOST_BANS = 100_000  # rows of a program for the guards. Those that do not fit are checked afterwards
_ATTEMPTS = 20  # each bans a solution that was legal only within the solver's tolerance, or without some guards
_TOLERANCE = 1e-6  # of a budget's largest cost. The solver's limits are wider by this, so "infeasible" can be trusted
_INFEASIBLE = 2  # a status of `milp`


class Feasibility:
    """Finds legal actions, or proves that there are none. It raises ModelError where it can do neither."""

    def __init__(self, rules: Rules, prefixes: Prefixes) -> None:
        self._rules, self._prefixes = rules, prefixes
        self._cell_starts = starts_of([len(guard.ever) for guard in rules.guards])
        self._starts = starts_of(rules.sizes)
        self._settled = lru_cache(_REMEMBERED)(self._settle)
        self.is_narrow = prefixes.is_narrow

    def examples(self, guards: Floats, bounds: Floats) -> Iterator[tuple[Ints, Ints]]:
        """Groups of states that allow the same actions, with some of those as `full` ones; but none that allow none.

        The arguments are as `JointActionMaximizer.forbid` leaves them.
        """
        allowed = np.isfinite(guards)
        is_open = np.logical_or.reduceat(allowed, self._cell_starts[:-1]).all(axis=0)
        groups: dict[tuple[bytes, bytes], list[int]] = {}
        for column in np.flatnonzero(is_open).tolist():
            groups.setdefault((allowed[:, column].tobytes(), bounds[..., column].tobytes()), []).append(column)
        for key, columns in groups.items():
            if len(actions := self._settled(*key)):
                yield np.array(columns), self._rules.full(actions)

    def _settle(self, cells: bytes, limits: bytes) -> Ints:
        allowed = np.split(np.frombuffer(cells, dtype=bool), self._cell_starts[1:])[:-1]
        bounds = np.frombuffer(limits).reshape(-1, 2)
        actions = self._prefixes.some(allowed, bounds, _EXAMPLES) if self.is_narrow(bounds[..., None]) else None
        if actions is None and (actions := self._solved(allowed, bounds)) is None:
            raise ModelError(
                f"cannot tell whether a state allows any joint action: the search among {self._rules.n_free} action "
                "variables found none, and could not rule one out. Widen the budgets' limits, or round their weights"
            )
        return actions.astype(np.min_scalar_type(max(self._rules.sizes)))

    def _solved(self, allowed: Sequence[Bools], bounds: Floats) -> Ints | None:
        """One legal action or none, by a program with a 0 or 1 for each value of each variable; None if it fails."""
        from scipy.optimize import Bounds, LinearConstraint, milp

        rules, n = self._rules, int(self._starts[-1])
        owners = np.repeat(np.arange(len(rules.sizes)), rules.sizes)
        rows = [LinearConstraint(sparse_rows((np.ones(n), (owners, np.arange(n))), (len(rules.sizes), n)), 1, 1)]
        if len(adds := increments_matrix(rules.budgets + rules.ties, self._starts)):
            lows, highs = np.vstack([bounds, *(tie.widest for tie in rules.ties)]).T
            largest = np.maximum(adds.max(axis=1), 1)
            if np.any((lows > highs) | (lows > largest * len(rules.sizes)) | (highs < 0)):
                return np.zeros((0, rules.n_free), dtype=np.int64)
            rows.append(
                LinearConstraint(adds / largest[:, None], lows / largest - _TOLERANCE, highs / largest + _TOLERANCE)
            )

        def ban(scope: Sequence[int], positions: Ints) -> None:
            """Rules out some cells, whose positions have shape (scope, cells)."""
            columns = (positions + self._starts[list(scope), None]).ravel()
            places = np.tile(np.arange(positions.shape[1]), len(scope)), columns
            matrix = sparse_rows((np.ones(positions.size), places), (positions.shape[1], n))
            rows.append(LinearConstraint(matrix, -math.inf, len(scope) - 1))

        room = _MOST_BANS
        for guard, holds in zip(rules.guards, allowed, strict=True):
            if 0 < len(banned := np.flatnonzero(~holds)) <= room:
                ban(guard.scope, np.array(np.unravel_index(banned, rules.shape(guard.scope))))
                room -= len(banned)
        nodes = _MOST_NODES
        for _ in range(_ATTEMPTS):
            options = {"node_limit": nodes, "presolve": False}  # undoing a presolve can make HiGHS print
            result = milp(np.zeros(n), constraints=rows, integrality=1, bounds=Bounds(0, 1), options=options)
            if result.x is None:
                return np.zeros((0, rules.n_free), dtype=np.int64) if result.status == _INFEASIBLE else None
            action = (np.flatnonzero(result.x > 0.5) - self._starts[:-1])[None, : rules.n_free]
            full = rules.full(action)
            holding = (
                holds[rules.cells(guard.scope, full)] for guard, holds in zip(rules.guards, allowed, strict=True)
            )
            if rules.affordable(full, bounds[..., None]) and all(holding):
                return action
            ban(range(rules.n_free), action.T)
            nodes = max(nodes - (result.mip_node_count or 0), 1)
        return None

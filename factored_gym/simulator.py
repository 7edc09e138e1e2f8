"""The one simulator behind every env, evaluation and planner.

A batch of states has shape (variables, n), so that each variable's values are contiguous. Randomness
comes in from outside, as one uniform number for each variable and step: equal numbers give equal
episodes, however they are batched and whichever actions are taken.
"""

from collections.abc import Sequence
from functools import cached_property
from statistics import median_low
from typing import Any

import numpy as np

from factored_gym.arrays import Bools, Floats, Ints, expand_runs, starts_of
from factored_gym.errors import ModelError
from factored_gym.factors import Table
from factored_gym.model import FactoredMDP
from factored_gym.table_index import TableIndex

# Bounds the per-action indexes, which together would be quadratic in the size of a model.
_CACHED_TERMS = 1 << 20
_BISECT_ABOVE = 16  # values of one variable


class Simulator:
    """A model's tables in flat arrays.

    Factors are numbered: transitions first, then rewards. Table k is the default of factor k, and
    the overriding tables follow. Action a replaces the tables of the factors `table_factors[t]`, for
    t in `override_tables[override_starts[a]:override_starts[a + 1]]`.
    """

    def __init__(self, model: FactoredMDP) -> None:
        self.model = model
        parts = model._factors
        factors = parts.transitions + parts.rewards
        self.n_variables, self.n_factors = model.n_variables, len(factors)
        self.tables = [factor.default for factor in factors]
        owners = list(range(len(factors)))
        by_action: list[list[int]] = [[] for _ in model.actions]
        for number, factor in enumerate(factors):
            for case in factor.cases:
                for action in case.actions:
                    by_action[action].append(len(self.tables))
                self.tables.append(case.table)
                owners.append(number)
        self.table_factors = np.array(owners)
        self.override_starts = starts_of([len(tables) for tables in by_action])
        self.override_tables = np.array([table for tables in by_action for table in tables], dtype=np.int64)

        self.index, arrays = TableIndex.flatten([*self.tables, *parts.start], self.n_variables)
        self.values: Floats = np.concatenate([array.ravel() for array in arrays])
        self._thresholds = np.concatenate([_thresholds(array).ravel() for array in arrays])
        self._defaults = self.index.select(np.arange(self.n_factors))
        self._overrides = self.index.select(np.arange(self.n_factors, len(self.tables)))
        starts = self.index.select(len(self.tables) + np.arange(self.n_variables))
        self.start_cells = starts.cells(np.zeros(self.n_variables, dtype=np.int64))
        sizes = np.array(model.sizes)
        self._all_binary = bool(np.all(sizes == 2))
        self._size_groups = [(np.flatnonzero(sizes == size), np.arange(size - 1)) for size in np.unique(sizes)]
        self._action_indexes: dict[int, TableIndex] = {}

        self.has_terminals, self.has_preconditions = bool(parts.terminals), bool(parts.preconditions)
        self._terminals = _Conditions(parts.terminals, self.n_variables)
        self._preconditions = _Conditions([case.table for case in parts.preconditions], self.n_variables)

    def reset(self, uniforms: Floats) -> Ints:
        """Start states, in the shape of `uniforms`: (variables,) or (variables, n)."""
        cells = self.start_cells if uniforms.ndim == 1 else self.start_cells[:, None]
        return self._draw(cells, uniforms)

    def step(self, states: Ints, actions: Ints, uniforms: Floats) -> tuple[Ints, Floats]:
        """Next states (variables, n) and rewards (n,). Terminal states stay, and earn nothing."""
        cells = self.cells(states, actions)
        following = self._draw(cells[: self.n_variables], uniforms)
        rewards = self.values.take(cells[self.n_variables :]).sum(axis=0)
        if self.has_terminals:
            ended = self.terminal(states)
            following[:, ended], rewards[ended] = states[:, ended], 0
        return following, rewards

    def step_one(self, state: Ints, action: int, uniforms: Floats) -> tuple[Ints, float]:
        """`step` for one state that is not terminal, in as few NumPy calls as possible."""
        cells = self._cells_of_one(state, action)
        reward = np.add.reduce(self.values[cells[self.n_variables :]])
        return self._draw(cells[: self.n_variables], uniforms), float(reward)

    def cells(self, states: Ints, actions: Ints) -> Ints:
        """Where in `values` each factor's row lies, shape (factors, n)."""
        states = np.ascontiguousarray(states)
        cells = self._defaults.cells(states)
        columns, entries = expand_runs(self.override_starts, actions)
        if len(columns):
            tables = self.override_tables[entries]
            own = self._overrides.paired_cells(tables - self.n_factors, states, columns)
            cells[self.table_factors[tables], columns] = own
        return cells

    def reward_gains(self, states: Ints) -> Floats:
        """Each distinct action's reward less the reward under the default tables, shape (actions, n)."""
        tables, signs = self._reward_changes
        return signs @ self.values.take(tables.cells(states))

    def tables_of(self, action: int) -> Ints:
        """The table that each factor uses under an action."""
        tables = np.arange(self.n_factors)
        own = self.overrides_of(action)
        tables[self.table_factors[own]] = own
        return tables

    def overrides_of(self, action: int) -> Ints:
        return self.override_tables[self.override_starts[action] : self.override_starts[action + 1]]

    @cached_property
    def distinct_actions(self) -> tuple[Ints, Ints]:
        """One action of each group with the same tables and preconditions, and each action's group."""
        guards: list[list[int]] = [[] for _ in self.model.actions]
        for number, case in enumerate(self.model._factors.preconditions):
            for action in case.actions:
                guards[action].append(number)
        groups: dict[tuple[Any, ...], int] = {}
        keys = ((self.overrides_of(action).tobytes(), *own) for action, own in enumerate(guards))
        group_of_action = np.array([groups.setdefault(key, len(groups)) for key in keys])
        return np.unique(group_of_action, return_index=True)[1], group_of_action

    def terminal(self, states: Ints) -> Any:
        """Whether each state ends the episode."""
        if not self.has_terminals:
            return np.zeros(states.shape[1:], dtype=bool)
        return self._terminals.hold(states).any(axis=0)

    def legal(self, states: Ints, *, check: bool = True) -> Bools:
        """Shape (actions,) or (actions, n). In a terminal state every action is legal.

        With `check`, a state that allows no action is an error: it has been reached.
        """
        if not self.has_preconditions:
            return np.ones((self.model.n_actions, *states.shape[1:]), dtype=bool)
        legal = self._guards @ (~self._preconditions.hold(states)).astype(np.float32) == 0
        legal |= self.terminal(states)
        if check and not np.all(stuck := legal.any(axis=0)):
            state = states if states.ndim == 1 else states[:, np.argmin(stuck)]
            raise ModelError(
                f"no action is legal in the state {self.model.decode(state)}; allow one, or make it terminal"
            )
        return legal

    def replace_illegal(self, states: Ints, actions: Ints) -> Ints:
        """The actions that are carried out: the first legal one stands in for an illegal one."""
        if not self.has_preconditions:
            return actions
        legal = self.legal(states)
        return np.where(legal[actions, np.arange(len(actions))], actions, legal.argmax(axis=0))

    @cached_property
    def reward_range(self) -> tuple[float, float]:
        """Bounds on the reward of one step."""
        lows = np.array([table.values.min() for table in self.tables])
        highs = np.array([table.values.max() for table in self.tables])
        actions, tables = self.reward_overrides

        def by_action(bounds: Floats) -> Floats:
            changes = bounds[tables] - bounds[self.table_factors[tables]]
            totals = np.bincount(actions, changes, minlength=self.model.n_actions)
            return totals + bounds[self.n_variables : self.n_factors].sum()

        low, high = float(by_action(lows).min()), float(by_action(highs).max())
        return (min(low, 0), max(high, 0)) if self.has_terminals else (low, high)

    @cached_property
    def reward_scale(self) -> float:
        """The unit of default tolerances: the reward's range, but not stretched by a few huge penalties."""
        spreads = []
        for factor in self.model._factors.rewards:
            values = np.unique(np.concatenate([table.values.ravel() for table in factor.tables]))
            gaps = np.diff(values)[~np.isclose(values[1:], values[:-1], rtol=1e-12, atol=0)]
            spreads += [median_low(gaps) * len(gaps)] if len(gaps) else []
        low, high = self.reward_range
        typical = 2 * len(spreads) * float(median_low(spreads)) if spreads else np.inf
        return max(min(high - low, typical), 1e-13 * (high - low)) or abs(high) or 1.0

    @cached_property
    def _reward_changes(self) -> tuple[TableIndex, Any]:
        """The reward tables that some action swaps, and sparse (actions, tables): +1 in, -1 out."""
        from scipy.sparse import csr_array

        actions, tables = self.reward_overrides
        used, columns = np.unique(np.concatenate([tables, self.table_factors[tables]]), return_inverse=True)
        entries = np.repeat([1.0, -1.0], len(tables)), (np.tile(actions, 2), columns)
        return self.index.select(used), csr_array(entries, shape=(self.model.n_actions, len(used)))[
            self.distinct_actions[0]
        ]

    @cached_property
    def reward_overrides(self) -> tuple[Ints, Ints]:
        """Every pair of an action and a reward table that it brings in."""
        actions, entries = expand_runs(self.override_starts, np.arange(self.model.n_actions))
        tables = self.override_tables[entries]
        is_reward = self.table_factors[tables] >= self.n_variables
        return actions[is_reward], tables[is_reward]

    @cached_property
    def _guards(self) -> Any:
        """Sparse (actions, preconditions): which action needs which."""
        from scipy.sparse import csc_array

        groups = [case.actions for case in self.model._factors.preconditions]
        actions = np.concatenate(groups)
        parts = (np.ones(len(actions), np.float32), actions, starts_of([len(group) for group in groups]))
        return csc_array(parts, shape=(self.model.n_actions, len(groups))).tocsr()

    def _cells_of_one(self, state: Ints, action: int) -> Ints:
        index = self._action_indexes.get(action)
        if index is None and len(self._action_indexes) * self._defaults.n_terms < _CACHED_TERMS:
            index = self._action_indexes[action] = self.index.select(self.tables_of(action))
        if index is not None:
            return index.cells(state)
        cells, own = self._defaults.cells(state), self.overrides_of(action)
        cells[self.table_factors[own]] = self.index.select(own).cells(state)
        return cells

    def _draw(self, cells: Ints, uniforms: Floats) -> Ints:
        """Inverse-transform sampling: a value is the number of cumulative sums that its uniform reaches."""
        if self._all_binary:
            return (uniforms >= self._thresholds.take(cells)).astype(np.int64, order="C")
        drawn = np.empty(uniforms.shape, dtype=np.int64)
        for variables, steps in self._size_groups:
            if len(steps) > _BISECT_ABOVE and uniforms.ndim == 2:
                drawn[variables] = self._bisect(cells[variables], uniforms[variables], len(steps))
            else:
                thresholds = self._thresholds.take(np.add.outer(steps, cells[variables]))
                drawn[variables] = np.add.reduce(uniforms[variables] >= thresholds, axis=0)
        return drawn

    def _bisect(self, cells: Ints, uniforms: Floats, last: int) -> Ints:
        """The same count, one bit at a time. A row's last threshold is never reached."""
        reached = np.zeros(uniforms.shape, dtype=np.int64)
        for bit in reversed(range(last.bit_length())):
            places = cells + np.minimum(reached + (1 << bit) - 1, last)
            reached += (uniforms >= self._thresholds.take(places)) << bit
        return reached


def _thresholds(rows: Floats) -> Floats:
    """Cumulative sums, out of reach from the last possible value on: rounding cannot pick an impossible one."""
    sums = np.cumsum(np.atleast_1d(rows), axis=-1)
    sums[sums >= sums[..., -1:]] = np.inf
    return sums


class _Conditions:
    def __init__(self, tables: Sequence[Table], n_variables: int) -> None:
        self._index, arrays = TableIndex.flatten(tables, n_variables)
        self._values = np.concatenate([np.zeros(0, dtype=bool), *(array.ravel() for array in arrays)])

    def hold(self, states: Ints) -> Bools:
        return self._values[self._index.cells(states)]

"""One step of a model, for a batch of states and actions.

A batch of states has shape (variables, n), so that each variable's values are contiguous. Randomness comes in from
outside, as `n_draws` uniform numbers for each episode and step: equal numbers give equal episodes, however they are
batched and whichever actions are taken.
"""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from factored_gym.model.factors import Factors
from factored_gym.model.network.reward_scale import reward_range, reward_scale
from factored_gym.model.network.storage import Conditions, Storage
from factored_gym.model.network.table_index import TableIndex
from factored_gym.model.spaces import Spaces
from factored_gym.support.arrays import Bools, Floats, Ints, expand_runs, sparse_rows, starts_of
from factored_gym.support.errors import ModelError

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Bounds the per-action indexes, which together would be quadratic in the size of a model.
_CACHED_TERMS = 1 << 20


class Network:
    """A model's tables, ready to be looked up.

    Factors are numbered: transitions first, then rewards. `tables[k]` is the default of factor k; the overriding
    tables follow, and `table_factors` says whose each is. Actions that do the same everywhere form one *choice*.
    """

    def __init__(self, spaces: Spaces, factors: Factors) -> None:
        self.spaces, self.factors = spaces, factors
        numbered = factors.transitions + factors.rewards
        self.n_variables, self.n_actions, self.n_factors = len(spaces.sizes), len(spaces.actions), len(numbered)
        self.n_draws = self.n_variables
        self.tables = [factor.default for factor in numbered]
        owners = list(range(len(numbered)))
        by_action: list[list[int]] = [[] for _ in spaces.actions]
        for number, factor in enumerate(numbered):
            for case in factor.cases:
                for action in case.actions:
                    by_action[action].append(len(self.tables))
                self.tables.append(case.table)
                owners.append(number)
        self.table_factors = np.array(owners)
        self._override_starts = starts_of([len(tables) for tables in by_action])
        self._override_tables = np.array([table for tables in by_action for table in tables], dtype=np.int64)

        self.storage = Storage([*self.tables, *factors.start], self.n_variables)
        index = self.storage.index
        self._defaults = index.select(np.arange(self.n_factors))
        self._overrides = index.select(np.arange(self.n_factors, len(self.tables)))
        self._default_rewards = index.select(np.arange(self.n_variables, self.n_factors))
        starts = index.select(len(self.tables) + np.arange(self.n_variables))
        self.start_rows = starts.cells(np.zeros(self.n_variables, dtype=np.int64))
        """Where in `storage` each variable's distribution at the start lies."""
        sizes = np.array(spaces.sizes)
        self._size_groups = [(np.flatnonzero(sizes == size), int(size)) for size in np.unique(sizes)]
        self._action_indexes: dict[int, TableIndex] = {}

        self.has_terminals, self.has_preconditions = bool(factors.terminals), bool(factors.preconditions)
        self._terminals = Conditions(factors.terminals, self.n_variables)
        self._preconditions = Conditions([case.table for case in factors.preconditions], self.n_variables)

    def start(self, uniforms: Floats) -> Ints:
        """Start states, for uniforms of shape (n_draws,) or (n_draws, n)."""
        return self._draw(self.start_rows if uniforms.ndim == 1 else self.start_rows[:, None], uniforms)

    def step(self, states: Ints, actions: Ints, uniforms: Floats) -> tuple[Ints, Floats]:
        """Next states (variables, n) and rewards (n,). Terminal states stay, and earn nothing."""
        cells = self.cells(states, actions)
        following, rewards = self._draw(cells[: self.n_variables], uniforms), self._rewards_in(cells)
        if self.has_terminals:
            ended = self.terminal(states)
            following[:, ended], rewards[ended] = states[:, ended], 0
        return following, rewards

    def step_one(self, state: Ints, action: int, uniforms: Floats) -> tuple[Ints, float]:
        """`step` for one state that is not terminal, in as few NumPy calls as possible."""
        cells = self._cells_of_one(state, action)
        return self._draw(cells[: self.n_variables], uniforms), float(self._rewards_in(cells))

    def expected_rewards(self, states: Ints, actions: Ints) -> Floats:
        """R(x, a), shape (n,), as if no state were terminal."""
        return self._rewards_in(self.cells(states, actions))

    def rewards_by_choice(self, states: Ints) -> tuple[Floats, Floats]:
        """R under the default tables, shape (n,), and what each choice adds to that, shape (choices, n)."""
        tables, signs = self._reward_changes
        default = self.storage.take(self._default_rewards.cells(states)).sum(axis=0)
        return default, signs @ self.storage.take(tables.cells(states))

    def terminal(self, states: Ints) -> Bools:
        """Whether each state ends the episode."""
        if not self.has_terminals:
            return np.zeros(states.shape[1:], dtype=bool)
        return np.logical_or.reduce(self._terminals.hold(states))

    def legal(self, states: Ints, *, check: bool = True) -> Bools:
        """Shape (actions,) or (actions, n). In a terminal state every action is legal.

        With `check`, a state that allows no action is an error: it has been reached.
        """
        if not self.has_preconditions:
            return np.ones((self.n_actions, *states.shape[1:]), dtype=bool)
        legal = self._guards @ (~self._preconditions.hold(states)).astype(np.float32) == 0
        legal |= self.terminal(states)
        if check and not np.all(has_action := legal.any(axis=0)):
            state = states if states.ndim == 1 else states[:, np.argmin(has_action)]
            raise ModelError(
                f"no action is legal in the state {self.spaces.decode(state)}; allow one, or make it terminal"
            )
        return legal

    def is_final(self, states: Ints) -> Bools:
        """Whether nothing follows each state: it is terminal, or allows no action. Planners give these the value 0."""
        if not self.has_preconditions:
            return self.terminal(states)
        return self.terminal(states) | ~self.legal(states, check=False).any(axis=0)

    def replace_illegal(self, states: Ints, actions: Ints) -> Ints:
        """The actions that are carried out: the first legal one stands in for an illegal one."""
        if not self.has_preconditions:
            return actions
        legal = self.legal(states)
        return np.where(legal[actions, np.arange(len(actions))], actions, legal.argmax(axis=0))

    def cells(self, states: Ints, actions: Ints) -> Ints:
        """Where in `storage` each factor's row lies, shape (factors, n)."""
        states = np.ascontiguousarray(states)
        cells = self._defaults.cells(states)
        columns, entries = expand_runs(self._override_starts, actions)
        if len(columns):
            tables = self._override_tables[entries]
            overriding = self._overrides.paired_cells(tables - self.n_factors, states, columns)
            cells[self.table_factors[tables], columns] = overriding
        return cells

    def tables_of(self, action: int) -> Ints:
        """The table that each factor uses under an action."""
        tables, overriding = np.arange(self.n_factors), self._overriding(action)
        tables[self.table_factors[overriding]] = overriding
        return tables

    def overrides_of(self, action: int) -> dict[int, int]:
        """The factors that an action changes, each with the table that it brings in."""
        tables = self._overriding(action)
        return dict(zip(self.table_factors[tables].tolist(), tables.tolist(), strict=True))

    @cached_property
    def choice_of_action(self) -> Ints:
        """Actions with the same tables and preconditions get the same number."""
        guards: list[list[int]] = [[] for _ in range(self.n_actions)]
        for number, case in enumerate(self.factors.preconditions):
            for action in case.actions:
                guards[action].append(number)
        choices: dict[tuple[object, ...], int] = {}
        keys = ((self._overriding(action).tobytes(), *needed) for action, needed in enumerate(guards))
        return np.array([choices.setdefault(key, len(choices)) for key in keys])

    @cached_property
    def choices(self) -> Ints:
        """The first action of each choice."""
        return np.unique(self.choice_of_action, return_index=True)[1]

    @cached_property
    def reward_range(self) -> tuple[float, float]:
        """Bounds on the reward of one step."""
        return reward_range(self.factors.rewards, self.n_actions, may_end=self.has_terminals)

    @cached_property
    def reward_scale(self) -> float:
        """The unit of default tolerances: the size of the rewards that matter."""
        return reward_scale(self.factors.rewards, self.reward_range)

    def _overriding(self, action: int) -> Ints:
        return self._override_tables[self._override_starts[action] : self._override_starts[action + 1]]

    def _rewards_in(self, cells: Ints) -> Floats:
        return np.add.reduce(self.storage.take(cells[self.n_variables :]))

    @cached_property
    def _reward_changes(self) -> tuple[TableIndex, "csr_array"]:
        """The reward tables that some action swaps, and sparse (choices, tables): +1 in, -1 out."""
        actions, tables = self._reward_overrides
        used, columns = np.unique(np.concatenate([tables, self.table_factors[tables]]), return_inverse=True)
        entries = np.repeat([1.0, -1.0], len(tables)), (np.tile(actions, 2), columns)
        return self.storage.index.select(used), sparse_rows(entries, (self.n_actions, len(used)))[self.choices]

    @cached_property
    def _reward_overrides(self) -> tuple[Ints, Ints]:
        """Every pair of an action and a reward table that it brings in."""
        actions, entries = expand_runs(self._override_starts, np.arange(self.n_actions))
        tables = self._override_tables[entries]
        is_reward = self.table_factors[tables] >= self.n_variables
        return actions[is_reward], tables[is_reward]

    @cached_property
    def _guards(self) -> "csr_array":
        """Sparse (actions, preconditions): which action needs which."""
        groups = [case.actions for case in self.factors.preconditions]
        actions = np.concatenate(groups)
        parts = (np.ones(len(actions), np.float32), actions, starts_of([len(group) for group in groups]))
        return sparse_rows(parts, (len(groups), self.n_actions)).T.tocsr()

    def _cells_of_one(self, state: Ints, action: int) -> Ints:
        index = self._action_indexes.get(action)
        if index is None and len(self._action_indexes) * self._defaults.n_terms < _CACHED_TERMS:
            index = self._action_indexes[action] = self.storage.index.select(self.tables_of(action))
        if index is not None:
            return index.cells(state)
        cells, overriding = self._defaults.cells(state), self._overriding(action)
        cells[self.table_factors[overriding]] = self.storage.index.select(overriding).cells(state)
        return cells

    def _draw(self, rows: Ints, uniforms: Floats) -> Ints:
        if len(self._size_groups) == 1:
            return self.storage.draw(rows, uniforms, self._size_groups[0][1])
        drawn = np.empty(uniforms.shape, dtype=np.int64)
        for variables, size in self._size_groups:
            drawn[variables] = self.storage.draw(rows[variables], uniforms[variables], size)
        return drawn

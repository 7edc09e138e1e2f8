"""The exact look-ahead of a table: by listing next states, or by expectations for all states at once."""

from functools import cached_property

import numpy as np

from factored_gym.model.enumeration import keys_of, numbers_of
from factored_gym.model.expectation import Contraction, Outcomes
from factored_gym.model.expectation.q_values import ListedQ
from factored_gym.planners.lookahead.base import BLOCK_CELLS, Lookahead, Successors
from factored_gym.planners.values import TabularValue
from factored_gym.support.arrays import Floats, Ints, column_blocks
from factored_gym.support.errors import MemoryLimitError
from factored_gym.support.memory import get_memory_limit

_MOST_TABULATED = 1 << 24  # expectations for all states, choices and steps: 128 MiB, and about a second
_LISTED_PER_CELL = 2  # outcomes that can be listed in the time that tabulating one expectation takes, at most
_FEW_OUTCOMES = 64  # of a move: listing so many costs about as much as sampling


class TableLookahead(Lookahead):
    """Its greedy actions are the table's own, which the planner chose with care among equals."""

    value: TabularValue
    needs_listed_actions = True

    def __init__(self, value: TabularValue) -> None:
        super().__init__(value)
        self.rounding = 0.0
        self._expectations: dict[int, Floats] = {}

    @property
    def floats_per_state(self) -> int:
        """The outcomes of all choices."""
        return len(self.model.network.choices) * self._outcomes_per_move

    def actions(self, states: Ints, t: int) -> Ints:
        """Each state's action."""
        if self.model.network.has_preconditions:
            self.model.network.legal(states, t)  # refuses a state that allows no action
        return self.value.stored_actions(states, t)

    def q(self, states: Ints, t: int, *, check: bool = True) -> ListedQ:
        """The states' Q-values. A state without a legal action is no error here."""
        return ListedQ(self.model.network, self.q_values(states, t)[self.model.network.choices])

    def q_values(self, states: Ints, t: int) -> Floats:
        """Shape (actions, n)."""
        network = self.model.network
        q = np.where(network.legal(states, t, check=False), 0, -np.inf)
        actions, columns = np.nonzero((q == 0) & ~network.terminal(states, t))
        expect = self._looked_up if self._is_quicker_whole(len(actions)) else self._listed
        q[actions, columns] = expect(states[:, columns], actions, t)
        return q

    def unbiased_q(self, states: Ints, actions: Ints, t: int, keys: Ints) -> Floats:
        """Exact where that is cheap, or where a sample could miss a state that is worth -inf."""
        network = self.model.network
        numbers = network.as_numbers(actions)
        if self._outcomes.most_per_move > _FEW_OUTCOMES:
            if self._can_look_up:
                return self._looked_up(states, numbers, t)
            if self._is_finite:
                return super().unbiased_q(states, actions, t, keys)
        # Each distinct move once: long episodes make the same few again and again.
        _, first, codes = np.unique(keys_of(np.vstack([states, numbers])), return_index=True, return_inverse=True)
        is_moving = ~network.terminal(states[:, first], t)
        expected = np.zeros(len(first))
        expected[is_moving] = self._listed(states[:, first[is_moving]], numbers[first[is_moving]], t)
        return expected[codes]

    def successors(self, states: Ints, actions: Ints, t: int) -> Successors:
        """All next states."""
        moves, following, chances = self._outcomes.expand(states, self.model.network.as_numbers(actions), t)
        return Successors(moves, following, chances, self.later_values(following, t))

    def _listed(self, states: Ints, actions: Ints, t: int) -> Floats:
        """Each state's Q-value of one legal action, by listing its next states."""
        q = np.empty(len(actions))
        for block in column_blocks(len(actions), self._outcomes_per_move, BLOCK_CELLS):
            q[block] = self.model.network.expected_rewards(states[:, block], actions[block], t)
            if t + 1 != self.model.horizon:
                moves, _, chances, values = self.successors(states[:, block], actions[block], t)
                expected = np.bincount(moves, chances * values)
                q[block] += np.multiply(self.model.discount, expected, out=expected, where=expected > -np.inf)
        return q

    def _looked_up(self, states: Ints, actions: Ints, t: int) -> Floats:
        """The same, from expectations that are worked out for all states at once."""
        model = self.model
        network = model.network
        expected = network.expected_rewards(states, actions, t)
        if t + 1 == model.horizon:
            return expected
        if t not in self._expectations:
            contraction = Contraction(network, t) if network.reads_step else self._contraction
            later = self.value.weights[t + 1] if model.horizon else self.value.weights
            table = np.empty((len(network.choices), *contraction.shape))
            is_doomed = later == -np.inf
            for choice, part, values in contraction.expectations(model.discount * np.where(is_doomed, 0, later)):
                table[choice, ...][part] = values
            for choice, part, risk in contraction.expectations(1.0 * is_doomed) if is_doomed.any() else ():
                table[choice, ...][part] += np.where(risk > 0, -np.inf, 0)
            self._expectations[t] = table.reshape(len(table), -1)
        return expected + self._expectations[t][network.choice_of_action[actions], numbers_of(model.sizes, states)]

    def _is_quicker_whole(self, n_moves: int) -> bool:
        n_cells = self.value.weights.shape[-1] * len(self.model.network.choices)
        return n_moves * self._outcomes_per_move > _LISTED_PER_CELL * n_cells and self._can_look_up

    def _blocks(self, n_states: int) -> list[slice]:
        return [slice(0, n_states)]  # `q_values` chooses its method for the whole batch

    @cached_property
    def _can_look_up(self) -> bool:
        """Whether the table is of all states, and its expectations fit in memory."""
        network = self.model.network
        n_cells = self.value.weights.size * len(network.choices)
        if self.value.listed is not None or n_cells > min(_MOST_TABULATED, get_memory_limit() // 16):
            return False
        try:
            self._contraction = Contraction(network, 0)
        except MemoryLimitError:
            return False
        return True

    @cached_property
    def _is_finite(self) -> bool:
        return bool(np.isfinite(self.value.weights).all())

    @property
    def _outcomes_per_move(self) -> int:
        return min(self.value.weights.shape[-1], self._outcomes.most_per_move)

    @cached_property
    def _outcomes(self) -> Outcomes:
        return Outcomes(self.model.network)

"""The two sets of states on which exact methods run: all of them, and the reachable ones."""

from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np

from factored_gym.model import FactoredMDP
from factored_gym.model.enumeration import states_at
from factored_gym.model.expectation.contraction import Contraction
from factored_gym.planners.states.reachable import reachable_graph
from factored_gym.support.arrays import Floats, Ints, column_blocks
from factored_gym.support.checks import check_choice, format_count
from factored_gym.support.errors import MemoryLimitError
from factored_gym.support.memory import require_memory

_SWAMPS = 1000  # times the reward's scale: adding and subtracting so much costs three digits


class StateSpace(Protocol):
    """Arrays over the states have shape (n,). Choices are the network's."""

    model: FactoredMDP
    n: int
    shape: tuple[int, ...]
    listed: Ints | None
    """The states (variables, n), unless they are all states in their natural order."""

    def states(self, block: slice) -> Ints: ...

    def q_parts(self, values: Floats) -> Iterator[tuple[int, Any, Floats]]:
        """Yields (choice, part, Q) for `array.reshape(shape)[part]`: -inf if illegal, 0 in terminal states."""
        ...


class AllStates:
    """Every state, backed up by contracting tensors."""

    listed: Ints | None = None

    def __init__(self, model: FactoredMDP) -> None:
        self.model, self.n, network = model, model.n_states, model.network
        require_memory(
            self.n * (96 + 12 * (model.horizon or 0)),
            f"exact planning over {format_count(self.n)} states"
            + f" and a horizon of {model.horizon or 0:,}" * bool(model.horizon),
            "Use FVI, which never lists the states, or reachable=True if few of them can be reached.",
        )
        self._contraction = Contraction(network)
        self.shape, spread = self._contraction.shape, self._contraction.spread
        defaults = {number: network.tables[number] for number in range(model.n_variables, network.n_factors)}
        huge = _SWAMPS * network.reward_scale
        # A huge default is never subtracted again, which would lose the other rewards: each choice adds its own table.
        apart = [number for number, table in defaults.items() if np.abs(table.values).max() > huge]
        self._reward = np.zeros(self.shape)
        for number in sorted(defaults.keys() - apart):
            self._reward += spread(defaults[number])
        self._gains: list[list[Floats]] = []
        for action in network.choices:
            overrides = network.overrides_of(action)
            swapped = [number for number in overrides if number in defaults and number not in apart]
            gains = [spread(network.tables[overrides[number]]) - spread(defaults[number]) for number in swapped]
            gains += [spread(network.tables[overrides.get(number, number)]) for number in apart]
            guards = [case.table for case in model.factors.preconditions if action in case.actions]
            self._gains.append(gains + [np.where(spread(guard), 0, -np.inf) for guard in guards])
        self._ended = None
        if network.has_terminals or network.has_preconditions:
            blocks = column_blocks(self.n, model.n_actions + model.n_variables)
            self._ended = np.concatenate([network.is_final(self.states(block)) for block in blocks]).reshape(self.shape)

    def states(self, block: slice) -> Ints:
        return states_at(self.model.sizes, np.arange(block.start, block.stop))

    def q_parts(self, values: Floats) -> Iterator[tuple[int, Any, Floats]]:
        for choice, part, expected in self._contraction.expectations(self.model.discount * values):
            q = np.asarray(self._reward[part] + expected)
            for gain in self._gains[choice]:
                q += np.broadcast_to(gain, self.shape)[part]
            if self._ended is not None:
                q[self._ended[part]] = 0
            yield choice, part, q


class ReachableStates:
    """The states that can be reached from the start, backed up by a sparse product."""

    def __init__(self, model: FactoredMDP) -> None:
        self.model, self._graph = model, reachable_graph(model)
        self.listed: Ints | None = self._graph.states
        self.n = self._graph.states.shape[1]
        self.shape: tuple[int, ...] = (self.n,)
        require_memory(12 * self.n * (model.horizon or 1), f"the values of {self.n:,} states at each step", "Use FVI.")

    def states(self, block: slice) -> Ints:
        return self._graph.states[:, block].astype(np.int64)

    def q_parts(self, values: Floats) -> Iterator[tuple[int, Any, Floats]]:
        expected = self._graph.distributions @ (self.model.discount * values)
        for choice, (rewards, rows) in enumerate(zip(self._graph.rewards, self._graph.rows, strict=True)):
            yield choice, ..., rewards + expected[rows]


def state_space(model: FactoredMDP, reachable: bool | None) -> StateSpace:
    """With None: all states if they fit in memory, else the reachable ones if those do."""
    check_choice("reachable", reachable, [None, True, False])
    if reachable:
        return ReachableStates(model)
    try:
        return AllStates(model)
    except MemoryLimitError as too_many:
        if reachable is False:
            raise
        try:
            return ReachableStates(model)
        except MemoryLimitError:
            message = str(too_many).replace(
                ", or reachable=True if few of them can be reached",
                "; the reachable ones are too many as well",
            )
            raise MemoryLimitError(message) from None

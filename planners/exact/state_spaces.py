"""The sets of states on which exact methods run: all of them or the reachable ones, as tensors or as a graph."""

from collections.abc import Callable, Iterator
from typing import Any, Protocol

import numpy as np

from factored_gym.model import FactoredMDP
from factored_gym.model.enumeration import states_at
from factored_gym.model.expectation import Contraction, Outcomes
from factored_gym.model.factors import SparseCells, Table
from factored_gym.planners.exact.work import has_packed_tables, is_graph_cheaper
from factored_gym.planners.sampling.reachable import Graph, complete_graph, reachable_graph
from factored_gym.support.arrays import Bools, Floats, Ints, column_blocks
from factored_gym.support.checks import check_choice, format_count
from factored_gym.support.errors import MemoryLimitError
from factored_gym.support.memory import require_memory

_FEW_OUTCOMES = 64  # of a move: with no more, a sparse product beats tensors that carry the shared draws as axes


class StateSpace(Protocol):
    """Arrays over the states have shape (n,). Choices are the network's."""

    model: FactoredMDP
    n: int
    shape: tuple[int, ...]
    listed: Ints | None
    """The states (variables, n), unless they are all states in their natural order."""
    graph: Graph | None
    """The next states of every move, if they are kept. Otherwise the states are all states."""

    def states(self, block: slice) -> Ints: ...

    def q_parts(self, values: Floats) -> Iterator[tuple[int, Any, Floats]]:
        """Yields (choice, part, Q) for `array.reshape(shape)[part]`: -inf if illegal, 0 where nothing follows."""
        ...

    def expectations(self, values: Floats) -> Iterator[tuple[int, Any, Floats]]:
        """Likewise E[values of the next state], which means nothing for an illegal choice or where nothing follows."""
        ...

    def dead_ends(self) -> Bools:
        """Whether each state allows no action, though it is not terminal."""
        ...


class WholeSpace(StateSpace, Protocol):
    """A model's own problem, as opposed to a view of it."""

    def at(self, t: int) -> "WholeSpace":
        """The same states, with the tables of this step."""
        ...


class AllStates:
    """Every state, backed up by contracting tensors."""

    listed: Ints | None = None
    graph: Graph | None = None

    def __init__(self, model: FactoredMDP, t: int = 0) -> None:
        self.model, self.n, self._t, network = model, model.n_states, t, model.network
        self._latest: dict[int, AllStates] = {}
        self._contraction = Contraction(network, t)
        self.shape, spread = self._contraction.shape, self._contraction.spread
        self._reward, self._gains = self._rewards()
        for action, gains in zip(network.choices, self._gains, strict=True):
            guards = [case.table for case in model.factors.preconditions if action in case.actions]
            gains += [np.where(spread(guard), 0, -np.inf) for guard in guards]
        if model.factors.constraints:
            require_memory(16 * self.n * network.n_actions, "which joint actions are legal in every state")
            legal = self._for_all(lambda states: network.legal(states, t, check=False)).reshape(-1, *self.shape)
            for gains, allowed in zip(self._gains, legal, strict=True):
                gains.append(np.where(allowed, 0, -np.inf))
        self._ended, self._dead_ends = None, np.zeros(self.n, dtype=bool)
        if network.has_terminals or network.has_preconditions:
            self._dead_ends = self._for_all(lambda states: network.is_dead_end(states, t))
            ended = self._dead_ends | self._for_all(lambda states: network.terminal(states, t))
            self._ended = ended.reshape(self.shape)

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

    def expectations(self, values: Floats) -> Iterator[tuple[int, Any, Floats]]:
        return self._contraction.expectations(values)

    def dead_ends(self) -> Bools:
        return self._dead_ends

    def at(self, t: int) -> "AllStates":
        if (step := self.model.network.step_class(t)) == self._t:
            return self
        if step not in self._latest:
            self._latest = {step: AllStates(self.model, step)}
        return self._latest[step]

    def _rewards(self) -> tuple[Floats, list[list[Floats]]]:
        """What all choices earn, and for each some arrays to add. Small tables stay small, and broadcast."""
        network, rewards = self.model.network, self.model.network.exact_rewards
        if not rewards.readings.is_direct:
            require_memory(16 * self.n * len(network.choices), "the expected reward of every state and action")
            both = self._for_all(lambda states: np.vstack(network.rewards_by_choice(states, self._t, exact=True)))
            shared, *gains = both.reshape(-1, *self.shape)
            return np.asarray(shared), [[gain] for gain in gains]

        def spread(source: Any) -> Floats:
            return self._contraction.spread(Table((), np.zeros(())) if source is None else network.tables[source])

        shared = sum(map(spread, rewards.defaults), np.zeros(self.shape))
        return np.asarray(shared), [[spread(new) - spread(old) for new, old in pairs] for pairs in rewards.changes]

    def _for_all(self, function: Callable[..., Any]) -> Any:
        blocks = column_blocks(self.n, self.model.network.n_actions + self.model.n_variables)
        return np.concatenate([function(self.states(block)) for block in blocks], axis=-1)


class GraphStates:
    """The states of a graph, backed up by a sparse product."""

    def __init__(self, model: FactoredMDP, graph: Graph, t: int = 0, *, is_complete: bool) -> None:
        self.model, self._graph, self.n = model, graph, graph.states.shape[1]
        self.graph: Graph | None = graph
        self.listed = None if is_complete else graph.states
        self.shape: tuple[int, ...] = (self.n,)
        self._t = t
        require_memory(12 * self.n * (model.horizon or 1), f"the values of {self.n:,} states at each step", "Use FVI.")

    def states(self, block: slice) -> Ints:
        return self._graph.states[:, block].astype(np.int64)

    def q_parts(self, values: Floats) -> Iterator[tuple[int, Any, Floats]]:
        graph = self._graph
        expected = graph.distributions @ (self.model.discount * values)
        for choice, (rewards, rows) in enumerate(zip(graph.rewards[self._t], graph.rows[self._t], strict=True)):
            yield choice, ..., rewards + expected[rows]

    def expectations(self, values: Floats) -> Iterator[tuple[int, Any, Floats]]:
        expected = self._graph.distributions @ values
        return ((choice, ..., expected[rows]) for choice, rows in enumerate(self._graph.rows[self._t]))

    def dead_ends(self) -> Bools:
        return self._graph.dead_ends[self._t]

    def at(self, t: int) -> "GraphStates":
        return GraphStates(self.model, self._graph, self.model.network.step_class(t), is_complete=self.listed is None)


def state_space(model: FactoredMDP, reachable: bool | None) -> WholeSpace:
    """With None: all states if they fit in memory, else the reachable ones if those do."""
    check_choice("reachable", reachable, [None, True, False])
    model.network.require_listed()
    if reachable:
        return GraphStates(model, reachable_graph(model), is_complete=False)
    try:
        return _all_states(model)
    except MemoryLimitError as too_many:
        if reachable is False:
            raise
        try:
            return state_space(model, reachable=True)
        except MemoryLimitError:
            message = str(too_many).replace(
                ", or reachable=True if few of them can be reached",
                "; the reachable ones are too many as well",
            )
            raise MemoryLimitError(message) from None


def require_room_for_all(model: FactoredMDP) -> None:
    """Raises MemoryLimitError unless every state's values fit."""
    require_memory(
        model.n_states * (96 + 12 * (model.horizon or 0)),
        f"exact planning over {format_count(model.n_states)} states"
        + f" and a horizon of {model.horizon or 0:,}" * bool(model.horizon),
        "Use FVI, which never lists the states, or reachable=True if few of them can be reached.",
    )


def prefers_a_graph(model: FactoredMDP) -> bool:
    """Whether a sparse product should back up all states faster than tensors."""
    network = model.network
    if any(type(table.cells) is SparseCells for table in network.tables):  # given so, unlike packed ones
        return True
    if not network.is_independent and Outcomes(network).most_per_move <= _FEW_OUTCOMES:
        return True
    return has_packed_tables(network) and is_graph_cheaper(model)


def _all_states(model: FactoredMDP) -> WholeSpace:
    """As tensors or as a graph, whichever should be faster; or the other, if that one does not fit."""
    require_room_for_all(model)
    as_graph = prefers_a_graph(model)
    if model.network.is_independent and not as_graph and not has_packed_tables(model.network):
        return AllStates(model)
    ways: list[Callable[[], WholeSpace]] = [
        lambda: GraphStates(model, complete_graph(model), is_complete=True),
        lambda: AllStates(model),
    ]
    first, second = ways if as_graph else ways[::-1]
    try:
        return first()
    except MemoryLimitError:
        return second()

"""Searches for all the states that can be reached, and keeps what each choice does in them."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from factored_gym.model import FactoredMDP
from factored_gym.model.enumeration import Keys, all_states, compact, keys_of, numbers_of
from factored_gym.model.expectation import Outcomes
from factored_gym.model.network.inference.listing import TOO_MANY_ADVICE
from factored_gym.support.arrays import Bools, Floats, Ints, column_blocks, starts_of
from factored_gym.support.errors import MemoryLimitError
from factored_gym.support.memory import require_memory

_BYTES_PER_OUTCOME = 40  # its probability and its state's key, while searching and in the final matrix
_BYTES_PER_KEY = 100  # in a Python set or dict
_BLOCK_CELLS = 1 << 20  # look-ups or outcomes in one block of states
_WIDEST_BLOCK = 1 << 12  # outcomes of a move that are reckoned with: the bound on them is often far too high


@dataclass(frozen=True)
class Graph:
    """Some states and what each choice does in them. Equal next-state distributions are kept once.

    `rows` and `rewards` have an entry for each distinct step (`network.step_class`), of shape (choices, n).
    """

    states: Ints  # (variables, n)
    distributions: csr_array  # (distinct distributions, n); row 0 is empty
    rows: dict[int, Ints]  # the distribution of each; 0 if it is illegal or nothing follows the state
    rewards: dict[int, Floats]  # -inf if illegal; 0 where nothing follows the state
    dead_ends: dict[int, Bools]  # (n,): the states that allow no action


class SearchProgress(NamedTuple):
    """The search's counts before a block of states is visited.

    The `n_next` of the block are among those that are waiting.
    """

    n_visited: int
    n_waiting: int
    n_next: int
    n_outcomes: int


Watch = Callable[[SearchProgress], float]
"""Says how many outcomes the next block may have, or raises to stop the search."""


def reachable_graph(model: FactoredMDP, most_bytes: float = np.inf, watch: Watch | None = None) -> Graph:
    """The graph of the reachable states, by breadth-first search from the start states along legal actions.

    `most_bytes` tightens the memory limit. For a model that reads the step, the search follows the tables of every
    step from every state.
    """
    search = _Search(model, most_bytes, watch, is_complete=False)
    frontier = search.start()
    while frontier.shape[1]:
        frontier = np.hstack([search.visit(frontier[:, block]) for block in search.blocks(frontier.shape[1])])
    return search.graph()


def complete_graph(model: FactoredMDP, watch: Watch | None = None) -> Graph:
    """The graph of all states, in their natural order."""
    search = _Search(model, np.inf, watch, is_complete=True)
    states = compact(model.sizes, all_states(model.sizes))
    for block in search.blocks(model.n_states):
        search.visit(states[:, block])
    return search.graph()


def few_reachable_states(model: FactoredMDP, most: int, most_bytes: float) -> Ints | None:
    """All reachable states, if a search within `most_bytes` finds no more than `most`; otherwise None."""
    try:
        graph = reachable_graph(model, most_bytes)
    except MemoryLimitError:
        return None
    return graph.states if graph.states.shape[1] <= most else None


class _Search:
    def __init__(self, model: FactoredMDP, most_bytes: float, watch: Watch | None, *, is_complete: bool) -> None:
        self._network = model.network
        self._outcomes = Outcomes(model.network)
        self._most_bytes = most_bytes
        self._is_complete = is_complete
        self._steps = sorted(set(model.network.step_classes.tolist()))
        self._watch = watch or (lambda progress: np.inf)
        self._known_states: set[int] = set()
        self._row_of_key: dict[int, int] = {}
        self._n_outcomes = self._n_visited = 0
        # For each block of visited states:
        self._states: list[Ints] = []
        self._rows: list[Any] = []  # (choices, steps, n)
        self._rewards: list[Any] = []
        self._dead_ends: list[Any] = []  # (steps, n)
        # For each block's new distributions:
        self._lengths: list[Ints] = [np.zeros(1, dtype=np.int64)]
        self._next_keys: list[Keys] = []
        self._probabilities: list[Floats] = []

    def blocks(self, n_states: int) -> list[slice]:
        per_move = max(self._network.n_factors, min(self._outcomes.most_per_move, _WIDEST_BLOCK))
        return column_blocks(n_states, len(self._network.choices) * per_move * len(self._steps), _BLOCK_CELLS)

    def start(self) -> Ints:
        if _BYTES_PER_KEY * self._outcomes.n_starts() > self._most_bytes:
            raise MemoryLimitError("too many start states")
        self._watch(SearchProgress(0, int(self._outcomes.n_starts()), 0, 0))
        states = self._outcomes.starts()[0]
        return self._unknown(states, keys_of(states))

    def visit(self, block: Ints) -> Ints:
        """Notes what every choice does in these states. Returns the successors that were not yet known."""
        n_found = math.prod(self._network.spaces.sizes) if self._is_complete else len(self._known_states)
        most = self._watch(SearchProgress(self._n_visited, n_found - self._n_visited, block.shape[1], self._n_outcomes))
        self._states.append(block)
        self._n_visited += block.shape[1]
        states = np.tile(block.astype(np.int64), len(self._steps))
        steps = np.repeat(self._steps, block.shape[1])
        return self._visit_at(states, steps, most)

    def graph(self) -> Graph:
        states = np.hstack(self._states)
        keys = self._keys(states)
        order = np.argsort(keys)
        keys = keys[order]
        columns = np.searchsorted(keys, np.concatenate(self._next_keys))
        parts = np.concatenate(self._probabilities), columns, starts_of(np.concatenate(self._lengths))
        return Graph(
            states[:, order],
            csr_array(parts, shape=(len(self._row_of_key) + 1, len(order))),
            self._by_step(self._rows, order),
            self._by_step(self._rewards, order),
            self._by_step(self._dead_ends, order),
        )

    def _by_step(self, blocks: list[Any], order: Ints) -> dict[int, Any]:
        joined = np.concatenate(blocks, axis=-1)
        return {t: joined[..., k, :].take(order, axis=-1) for k, t in enumerate(self._steps)}

    def _visit_at(self, states: Ints, t: Ints, most: float) -> Ints:
        network = self._network
        legal = network.legal(states, t, check=False)[network.choices]
        dead_ends = ~np.logical_or.reduce(legal)
        ended = network.terminal(states, t) | dead_ends
        choices, columns = np.nonzero(legal & ~ended)
        shared, gains = network.rewards_by_choice(states, t, exact=True)
        moving = states[:, columns]
        actions = network.choices[choices]
        rows = np.zeros(legal.shape, dtype=np.int64)
        rows[choices, columns], new = self._number(self._outcomes.keys(moving, actions, t[columns]))
        room = min(most, self._most_bytes / _BYTES_PER_OUTCOME - self._n_outcomes)
        sources, following, chances = self._outcomes.expand(moving[:, new], actions[new], t[columns[new]], room)
        self._reserve(len(sources))
        rewards = np.where(ended, 0, np.where(legal, shared + gains, -np.inf))
        for notes, found in ((self._rows, rows), (self._rewards, rewards), (self._dead_ends, dead_ends)):
            notes.append(found.reshape(*found.shape[:-1], len(self._steps), -1))
        self._lengths.append(np.bincount(sources, minlength=len(new)))
        self._next_keys.append(self._keys(following))
        self._probabilities.append(chances)
        return following[:, :0] if self._is_complete else self._unknown(following, self._next_keys[-1])

    def _keys(self, states: Ints) -> Keys:
        if self._is_complete:
            return numbers_of(self._network.spaces.sizes, states).astype(np.uint64)
        return keys_of(states)

    def _number(self, move_keys: Keys) -> tuple[Ints, Ints]:
        """Each move's row among the distributions, and one move for each row that is new."""
        keys, first, inverse = np.unique(move_keys, return_index=True, return_inverse=True)
        is_new = [key not in self._row_of_key for key in keys.tolist()]
        rows = [self._row_of_key.setdefault(key, len(self._row_of_key) + 1) for key in keys.tolist()]
        return np.array(rows, dtype=np.int64)[inverse], first[is_new]

    def _unknown(self, states: Ints, keys: Keys) -> Ints:
        keys, first = np.unique(keys, return_index=True)
        is_new = [key not in self._known_states for key in keys.tolist()]
        self._known_states.update(keys[is_new].tolist())
        return states[:, first[is_new]]

    def _reserve(self, n_outcomes: int) -> None:
        self._n_outcomes += n_outcomes
        n_states = max(len(self._known_states), self._n_visited)
        network = self._network
        per_state = _BYTES_PER_KEY + 2 * network.n_variables + 48 * len(network.choices) * len(self._steps)
        stored = _BYTES_PER_OUTCOME * self._n_outcomes + n_states * per_state
        needed = stored + _BYTES_PER_KEY * len(self._row_of_key)
        require_memory(needed, f"the {n_states:,} and more reachable states", TOO_MANY_ADVICE)
        if stored > self._most_bytes:
            raise MemoryLimitError("too many reachable states")

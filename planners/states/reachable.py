"""Searches for all the states that can be reached, and keeps what each choice does in them."""

from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from factored_gym.model import FactoredMDP
from factored_gym.model.enumeration import Keys, keys_of
from factored_gym.model.expectation import Outcomes
from factored_gym.model.expectation.outcomes import TOO_MANY_ADVICE
from factored_gym.support.arrays import Floats, Ints, column_blocks, starts_of
from factored_gym.support.errors import MemoryLimitError
from factored_gym.support.memory import require_memory

_BYTES_PER_OUTCOME = 40  # its probability and its state's key, while searching and in the final matrix
_BYTES_PER_KEY = 100  # in a Python set or dict


@dataclass(frozen=True)
class Graph:
    """The reachable states and what each choice does in them. Equal next-state distributions are kept once."""

    states: Ints  # (variables, n), in the order of their keys
    distributions: csr_array  # (distinct distributions, n); row 0 is empty
    rows: Ints  # (choices, n): the distribution of each; 0 if it is illegal or the state is terminal
    rewards: Floats  # (choices, n); -inf if illegal


def reachable_graph(model: FactoredMDP, most_bytes: float = np.inf) -> Graph:
    """Breadth-first search from the start states, along legal actions. `most_bytes` tightens the memory limit."""
    search = _Search(model, most_bytes)
    frontier = search.start()
    while frontier.shape[1]:
        blocks = column_blocks(frontier.shape[1], len(model.network.choices) * model.network.n_factors, 1 << 20)
        frontier = np.hstack([search.visit(frontier[:, block]) for block in blocks])
    return search.graph()


def few_reachable_states(model: FactoredMDP, most: int, most_bytes: float) -> Ints | None:
    """All reachable states, if a search within `most_bytes` finds no more than `most`."""
    try:
        states = reachable_graph(model, most_bytes).states
    except MemoryLimitError:
        return None
    return states if states.shape[1] <= most else None


class _Search:
    def __init__(self, model: FactoredMDP, most_bytes: float) -> None:
        self._network, self._outcomes, self._most_bytes = model.network, Outcomes(model.network), most_bytes
        self._known_states: set[int] = set()
        self._row_of_key: dict[int, int] = {}
        self._n_outcomes = 0
        # For each block of visited states:
        self._states: list[Ints] = []
        self._rows: list[Ints] = []
        self._rewards: list[Floats] = []
        # For each block's new distributions:
        self._lengths: list[Ints] = [np.zeros(1, dtype=np.int64)]
        self._next_keys: list[Keys] = []
        self._probabilities: list[Floats] = []

    def start(self) -> Ints:
        if _BYTES_PER_KEY * self._outcomes.n_starts() > self._most_bytes:
            raise MemoryLimitError("too many start states")
        states = self._outcomes.starts()[0]
        return self._unknown(states, keys_of(states))

    def visit(self, block: Ints) -> Ints:
        """Notes what every choice does in these states. Returns the successors that were not yet known."""
        network, states, n = self._network, block.astype(np.int64), block.shape[1]
        legal, ended = network.legal(states)[network.choices], network.terminal(states)
        choices, columns = np.nonzero(legal & ~ended)
        moving, actions = states[:, columns], network.choices[choices]
        rows, rewards = np.zeros((len(legal), n), dtype=np.int64), np.where(legal, 0, -np.inf)
        rewards[choices, columns] = network.expected_rewards(moving, actions)
        rows[choices, columns], situations = self._number(self._outcomes.situations(moving, actions))
        self._reserve(int(self._outcomes.count(situations).sum()))
        sources, following, chances = self._outcomes.expand(situations)
        self._states.append(block)
        self._rows.append(rows)
        self._rewards.append(rewards)
        self._lengths.append(np.bincount(sources, minlength=situations.shape[1]))
        self._next_keys.append(keys_of(following))
        self._probabilities.append(chances)
        return self._unknown(following, self._next_keys[-1])

    def graph(self) -> Graph:
        states = np.hstack(self._states)
        order = np.argsort(keys := keys_of(states))
        columns = np.searchsorted(keys[order], np.concatenate(self._next_keys))
        parts = np.concatenate(self._probabilities), columns, starts_of(np.concatenate(self._lengths))
        distributions = csr_array(parts, shape=(len(self._row_of_key) + 1, len(order)))
        rows, rewards = np.hstack(self._rows), np.hstack(self._rewards)
        return Graph(states[:, order], distributions, rows[:, order], rewards[:, order])

    def _number(self, situations: Ints) -> tuple[Ints, Ints]:
        """Each situation's row among the distributions, and one situation for each row that is new."""
        keys, first, inverse = np.unique(self._outcomes.keys(situations), return_index=True, return_inverse=True)
        is_new = [key not in self._row_of_key for key in keys.tolist()]
        rows = [self._row_of_key.setdefault(key, len(self._row_of_key) + 1) for key in keys.tolist()]
        return np.array(rows, dtype=np.int64)[inverse], situations[:, first[is_new]]

    def _unknown(self, states: Ints, keys: Keys) -> Ints:
        keys, first = np.unique(keys, return_index=True)
        is_new = [key not in self._known_states for key in keys.tolist()]
        self._known_states.update(keys[is_new].tolist())
        return states[:, first[is_new]]

    def _reserve(self, n_outcomes: int) -> None:
        self._n_outcomes += n_outcomes
        n_states, network = len(self._known_states), self._network
        per_state = _BYTES_PER_KEY + 2 * network.n_variables + 48 * len(network.choices)
        stored = _BYTES_PER_OUTCOME * self._n_outcomes + n_states * per_state
        needed = stored + _BYTES_PER_KEY * len(self._row_of_key)
        require_memory(needed, f"the {n_states:,} and more reachable states", TOO_MANY_ADVICE)
        if stored > self._most_bytes:
            raise MemoryLimitError("too many reachable states")

"""Lists the possible next states of a batch of states, and searches for all that can be reached."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from factored_gym.arrays import Floats, Ints, column_blocks, expand_runs, starts_of
from factored_gym.errors import MemoryLimitError
from factored_gym.memory import require_memory
from factored_gym.model import FactoredMDP
from factored_gym.planners.samples import compact, key_multipliers, keys_of

_ADVICE = "Exact planning does not fit this model; FVI plans without listing states."


class Outcomes:
    """Expands rows of probabilities, one for each variable, into the states that they allow."""

    def __init__(self, model: FactoredMDP) -> None:
        self._model, self._possible = model, np.flatnonzero(model._simulator.values > 0)
        self._sizes = np.array(model.sizes)[:, None]
        # Before any cell of the flat tables lie so many possible values.
        self._before = starts_of(model._simulator.values > 0)

    def count(self, cells: Ints) -> Floats:
        """How many next states each column of `cells` (variables, n) has. Floats, since it may be 2^1000."""
        return np.exp2(
            np.minimum(np.log2(self._before[cells + self._sizes] - self._before[cells]).sum(axis=0), 1000)
        ).round()

    def expand(self, cells: Ints) -> tuple[Ints, Ints, Floats]:
        """For each next state: the column that leads to it, its values (variables, m), and its probability."""
        require_memory(int(self.count(cells).sum()) * (48 + 2 * len(cells)), "listing the next states", _ADVICE)
        values, first = self._model._simulator.values, self._before[cells]
        counts = self._before[cells + self._sizes] - first
        columns, probabilities = np.arange(cells.shape[1]), np.ones(cells.shape[1])
        picks: list[tuple[int, Ints, Ints]] = []
        for variable in np.flatnonzero((counts > 1).any(axis=1)).tolist():
            sources, ranks = expand_runs(starts_of(counts[variable]), columns)
            columns = columns[sources]
            places = self._possible[first[variable, columns] + ranks - starts_of(counts[variable])[columns]]
            probabilities = probabilities[sources] * values[places]
            picks.append((variable, sources, places - cells[variable, columns]))
        states = compact(self._model, self._possible[first] - cells).take(columns, axis=1)
        lineage = np.arange(len(columns))
        for variable, sources, picked in reversed(picks):
            states[variable], lineage = picked[lineage], sources[lineage]
        return columns, states, probabilities

    def start(self) -> tuple[Ints, Floats]:
        return self.expand(self._model._simulator.start_cells[:, None])[1:]


@dataclass(frozen=True)
class Graph:
    """The reachable states and what each choice does in them. Equal next-state distributions are kept once."""

    states: Ints  # (variables, n), in the order of their keys
    distributions: csr_array  # (distinct distributions, n); row 0 is empty
    rows: Ints  # (choices, n): the distribution of each; 0 if it is illegal or the state is terminal
    rewards: Floats  # (choices, n); -inf if illegal


def reachable_graph(model: FactoredMDP, most_bytes: float = np.inf) -> Graph:
    """Breadth-first search from the start states, along legal actions. `most_bytes` tightens the memory limit."""
    simulator, outcomes = model._simulator, Outcomes(model)
    actions, row_keys = simulator.distinct_actions[0], _row_keys(model)
    multipliers = key_multipliers(model.n_variables)
    if 100 * outcomes.count(simulator.start_cells[:, None])[0] > most_bytes:
        raise MemoryLimitError("too many start states")
    queue = [outcomes.start()[0]]
    known_states, known_rows = set(keys_of(queue[0]).tolist()), dict[int, int]()
    found, rows, rewards, lengths, next_keys, probabilities = (
        [],
        [],
        [],
        [np.zeros(1, dtype=np.int64)],
        [],
        [],
    )
    n_entries = 0
    while queue:
        frontier, queue = np.hstack(queue), []
        for block in column_blocks(frontier.shape[1], len(actions) * simulator.n_factors, 1 << 20):
            states = frontier[:, block].astype(np.int64)
            n, legal, ended = states.shape[1], simulator.legal(states)[actions], simulator.terminal(states)
            cells = simulator.cells(np.tile(states, len(actions)), np.repeat(actions, n))
            earned = simulator.values.take(cells[model.n_variables :]).sum(axis=0).reshape(-1, n)
            moving = np.flatnonzero(legal & ~ended)
            cells = cells[: model.n_variables, moving]
            keys, first, inverse = np.unique(multipliers @ row_keys[cells], return_index=True, return_inverse=True)
            fresh = [key not in known_rows for key in keys.tolist()]
            numbers = np.array(
                [known_rows.setdefault(key, len(known_rows) + 1) for key in keys.tolist()], dtype=np.int64
            )
            cells = cells[:, first[fresh]]
            n_entries += int(outcomes.count(cells).sum())
            stored = 40 * n_entries + len(known_states) * (100 + 2 * model.n_variables + 48 * len(actions))
            require_memory(
                stored + 100 * len(known_rows),
                f"the {len(known_states):,} and more reachable states",
                _ADVICE,
            )
            if stored > most_bytes:
                raise MemoryLimitError("too many reachable states")
            columns, following, chances = outcomes.expand(cells)

            found.append(frontier[:, block])
            rewards.append(np.where(ended, 0, np.where(legal, earned, -np.inf)))
            rows.append(np.zeros(legal.shape, dtype=np.int64))
            rows[-1].flat[moving] = numbers[inverse]
            lengths.append(np.bincount(columns, minlength=cells.shape[1]))
            next_keys.append(keys_of(following))
            probabilities.append(chances)
            keys, first = np.unique(next_keys[-1], return_index=True)
            fresh = [key not in known_states for key in keys.tolist()]
            known_states.update(keys[fresh].tolist())
            queue += [following[:, first[fresh]]] * any(fresh)
    states = np.hstack(found)
    order = np.argsort(keys := keys_of(states))
    parts = (
        np.concatenate(probabilities),
        np.searchsorted(keys[order], np.concatenate(next_keys)),
        starts_of(np.concatenate(lengths)),
    )
    distributions = csr_array(parts, shape=(len(known_rows) + 1, len(order)))
    return Graph(states[:, order], distributions, np.hstack(rows)[:, order], np.hstack(rewards)[:, order])


def _row_keys(model: FactoredMDP) -> NDArray[np.uint64]:
    """For the first cell of each row of probabilities, a random number that equal rows share."""
    simulator, random = model._simulator, np.random.default_rng(0)
    keys = np.zeros(len(simulator.values), dtype=np.uint64)
    numbers = np.flatnonzero(simulator.table_factors < model.n_variables)
    offsets = simulator.index.select(numbers).cells(np.zeros(model.n_variables, dtype=np.int64))
    by_size: dict[int, dict[int, int]] = {}
    for number, offset in zip(numbers, offsets.tolist(), strict=True):
        table = simulator.tables[number].values
        by_size.setdefault(table.shape[-1], {})[offset] = table.size
    for size, tables in by_size.items():
        heads = np.concatenate([np.arange(offset, offset + cells, size) for offset, cells in tables.items()])
        kinds = np.unique(simulator.values[heads[:, None] + np.arange(size)], axis=0, return_inverse=True)[1].ravel()
        keys[heads] = random.integers(2**64, size=kinds.max() + 1, dtype=np.uint64)[kinds]
    return keys

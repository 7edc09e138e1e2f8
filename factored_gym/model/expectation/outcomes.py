"""Lists the possible next states of a batch of states, with their probabilities."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from factored_gym.model.enumeration import Keys, compact, keys_of
from factored_gym.model.network import Network
from factored_gym.support.arrays import Floats, Ints, expand_runs, starts_of
from factored_gym.support.memory import require_memory

TOO_MANY_ADVICE = "Exact planning does not fit this model; FVI plans without listing states."
# Counts are floats, and are cut at 2 to this power so that they stay finite.
_LARGEST_EXPONENT = 1000


class Outcomes:
    """A *situation* is a column of numbers that decides the distribution of the next state: one row of each table."""

    def __init__(self, network: Network) -> None:
        self._network, self._storage = network, network.storage
        self._sizes = np.array(network.spaces.sizes)[:, None]

    def situations(self, states: Ints, actions: Ints) -> Ints:
        """One for each state and its action."""
        return self._network.cells(states, actions)[: self._network.n_variables]

    def keys(self, situations: Ints) -> Keys:
        """A hash that situations with the same probabilities share."""
        return keys_of(self._row_keys[self._storage.nonzeros_before(situations)])

    def count(self, situations: Ints) -> Floats:
        """How many next states each situation has. Floats, since it may be 2^1000."""
        exponents = np.log2(self._supports(situations)[1]).sum(axis=0)
        return np.exp2(np.minimum(exponents, _LARGEST_EXPONENT)).round()

    def expand(self, situations: Ints) -> tuple[Ints, Ints, Floats]:
        """For each next state: the situation that leads to it, its values (variables, m), and its probability."""
        n_outcomes = int(self.count(situations).sum())
        require_memory(n_outcomes * (48 + 2 * len(situations)), "listing the next states", TOO_MANY_ADVICE)
        possible, (first, counts) = self._storage.nonzero_cells, self._supports(situations)
        columns, probabilities = np.arange(situations.shape[1]), np.ones(situations.shape[1])
        picks: list[tuple[int, Ints, Ints]] = []
        for variable in np.flatnonzero((counts > 1).any(axis=1)).tolist():
            sources, ranks = expand_runs(starts_of(counts[variable]), columns)
            columns = columns[sources]
            cells = possible[first[variable, columns] + ranks - starts_of(counts[variable])[columns]]
            probabilities = probabilities[sources] * self._storage.take(cells)
            picks.append((variable, sources, cells - situations[variable, columns]))
        states = compact(self._network.spaces.sizes, possible[first] - situations).take(columns, axis=1)
        lineage = np.arange(len(columns))
        for variable, sources, picked in reversed(picks):
            states[variable], lineage = picked[lineage], sources[lineage]
        return columns, states, probabilities

    def n_starts(self) -> float:
        """How many start states there are."""
        return float(self.count(self._network.start_rows[:, None])[0])

    def starts(self) -> tuple[Ints, Floats]:
        """The start states, and their probabilities."""
        return self.expand(self._network.start_rows[:, None])[1:]

    def mean_at_start(self, function: Callable[[Ints], Floats]) -> float:
        """The expectation of a function of states under the start distribution. Terminal states count as 0."""
        states, chances = self.starts()
        return float(chances @ np.where(self._network.terminal(states), 0, function(states)))

    def _supports(self, rows: Ints) -> tuple[Ints, Ints]:
        """Where among the non-zero cells each row's possible values begin, and how many it has."""
        first = self._storage.nonzeros_before(rows)
        return first, self._storage.nonzeros_before(rows + self._sizes) - first

    @cached_property
    def _row_keys(self) -> Keys:
        """At the first non-zero cell of each row of probabilities, a hash of the row."""
        network, possible = self._network, self._storage.nonzero_cells
        keys = np.zeros(len(possible), dtype=np.uint64)
        numbers = np.flatnonzero(network.table_factors < network.n_variables)
        offsets = self._storage.index.select(numbers).cells(np.zeros(network.n_variables, dtype=np.int64))
        for offset, number in dict(zip(offsets.tolist(), numbers, strict=True)).items():
            table = network.tables[number].values
            heads = self._storage.nonzeros_before(np.arange(offset, offset + table.size + 1, table.shape[-1]))
            cells = possible[heads[0] : heads[-1]]
            values = (cells - offset) % table.shape[-1]
            entries = _scrambled(_scrambled(self._storage.take(cells).view(np.uint64)) + values.astype(np.uint64))
            keys[heads[:-1]] = np.add.reduceat(entries, heads[:-1] - heads[0])
        return keys


def _scrambled(keys: Keys) -> Keys:
    """SplitMix64's finaliser: every bit of the result depends on every bit of the key."""
    keys = (keys ^ (keys >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    keys = (keys ^ (keys >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return keys ^ (keys >> np.uint64(31))

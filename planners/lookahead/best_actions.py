"""The few actions with the highest Q-values: among all, or among joint actions near the greedy one."""

from collections.abc import Iterator

import numpy as np

from factored_gym.model.enumeration import keys_of
from factored_gym.planners.lookahead.base import BatchQ, Lookahead
from factored_gym.support.arrays import Floats, Ints

_MOST_COMPARED = 1024  # joint actions. Beyond, searching the greedy one's neighbours is quicker than listing all


def best_actions(lookahead: Lookahead, states: Ints, greedy: Ints, t: int, count: int) -> tuple[Ints, Floats]:
    """The `count` best actions as they are played, shape (count, n, ...), and their Q-values, shape (count, n).

    They are distinct, and the greedy ones come first. Where a state has fewer legal actions, the rest are worth -inf.
    """
    network = lookahead.model.network
    columns = np.arange(states.shape[1])
    are_few = network.joint is None or (network.is_listed and len(network.choices) <= _MOST_COMPARED)
    if are_few or lookahead.needs_listed_actions:
        q = lookahead.q_values(states, t)[network.choices]
        first = network.choice_of_action[network.as_numbers(greedy)]
        places, leading = _leading(q, first, count, lookahead.rounding)
        return network.as_played(network.choices[places.ravel()]).reshape(len(places), *greedy.shape), leading
    neighbours = _Neighbours(lookahead.q(states, t), greedy, lookahead.model.spaces.action_sizes, lookahead.rounding)
    places, leading = _leading(neighbours.q, np.zeros_like(columns), count, lookahead.rounding, neighbours.keys)
    return np.array([neighbours.actions(row) for row in places]), leading


def _leading(q: Floats, first: Ints, count: int, rounding: float, keys: Ints | None = None) -> tuple[Ints, Floats]:
    """The leading rows of each column, and their values: the row `first` and then the best others.

    Rows with equal `keys` count once.
    """
    q = q.copy()
    columns = np.arange(q.shape[1])
    place = first
    places, leading = [], []
    for _ in range(min(count, len(q))):
        places.append(place)
        leading.append(q[place, columns])
        q[(place, columns) if keys is None else keys == keys[place, columns]] = -np.inf
        place = (q >= q.max(axis=0) - rounding).argmax(axis=0)
    return np.array(places), np.array(leading)


class _Neighbours:
    """Every change of one action variable, made to each of three bases. Row 0 is the greedy action itself.

    The first base is the greedy action. The second is its best neighbour, and the third has one variable that is in
    use set back to its first value. Both can free a share of a spent budget, which the further change spends again.
    """

    def __init__(self, q: BatchQ, greedy: Ints, sizes: tuple[int, ...], rounding: float) -> None:
        changes = [(variable, value) for variable, size in enumerate(sizes) for value in range(size)]
        self._variables, self._values = np.array(changes).T
        self._columns = np.arange(len(greedy))
        self._bases = np.array([greedy] * 3)
        rows = [(q.of(greedy), keys_of(greedy.T)), *self._around(q, greedy)]
        near, keys = map(np.array, zip(*rows, strict=True))
        self._bases[1] = self.actions(_leading(near, np.zeros_like(self._columns), 2, rounding, keys)[0][1])
        # The action's own key picks the variable, so that it is not always the first.
        in_use = np.cumsum(greedy > 0, axis=1)
        rank = (keys[0] >> np.uint64(32)).astype(np.int64) % np.maximum(in_use[:, -1], 1)
        self._bases[2, self._columns, (in_use > rank[:, None]).argmax(axis=1)] = 0
        rows += [*self._around(q, self._bases[1]), *self._around(q, self._bases[2])]
        self.q, self.keys = map(np.array, zip(*rows, strict=True))

    def actions(self, rows: Ints) -> Ints:
        """The action in one row of each column, shape (n, action variables)."""
        bases, changes = np.divmod(np.maximum(rows - 1, 0), len(self._values))
        actions = self._bases[bases, self._columns]
        changed = rows > 0
        actions[changed, self._variables[changes[changed]]] = self._values[changes[changed]]
        return actions

    def _around(self, q: BatchQ, base: Ints) -> Iterator[tuple[Floats, Ints]]:
        for variable, value in zip(self._variables, self._values, strict=True):
            changed = base.copy()
            changed[:, variable] = value
            yield q.of(changed), keys_of(changed.T)  # type: ignore[misc]

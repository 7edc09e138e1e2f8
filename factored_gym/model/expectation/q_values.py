"""The Q-values of a batch of states, whichever options they are kept in.

Actions are numbers, shape (n,), where they are listed; and otherwise joint actions, shape (n, action variables).
"""

import numpy as np

from factored_gym.model.network import Network
from factored_gym.model.network.joint import JointActionMaximizer
from factored_gym.support.arrays import Floats, Ints, choose_among


class ListedQ:
    """`table` has shape (choices, n): -inf for an illegal choice, and 0 where nothing follows the state."""

    def __init__(self, network: Network, table: Floats) -> None:
        self._network, self.table = network, table

    def greedy(self, rounding: float) -> tuple[Ints, Floats]:
        """The first action within `rounding` of the best, so that ties break alike in and out of batches; and its Q."""
        choices = (self.table >= self.table.max(axis=0) - rounding).argmax(axis=0)
        return self._network.choices[choices], self.table[choices, np.arange(len(choices))]

    def of(self, actions: Ints, columns: Ints | None = None) -> Floats:
        """The Q-value of one action in each state, or in each of the states `columns`."""
        numbers = self._network.as_numbers(actions)
        q = self.table[self._network.choice_of_action[numbers], np.arange(len(numbers)) if columns is None else columns]
        return q if actions.ndim == 1 else np.where(numbers < 0, -np.inf, q)

    def varied(self, random: np.random.Generator, near: Ints | None = None) -> Ints:
        """A random legal action for each state. Those that do the same as the first count as one."""
        legal = self.table > -np.inf
        first = legal.argmax(axis=0), np.arange(legal.shape[1])
        legal &= self.table != self.table[first]
        legal[first] = True
        return self._network.choices[choose_among(legal, random)]

    def by_choice(self) -> Floats:
        """Shape (choices, n)."""
        return self.table


class FactoredQ:
    """Q is `shared`, shape (n,), plus the chosen rows of `gains`; in the states `ended` it is 0."""

    def __init__(
        self,
        network: Network,
        decision: JointActionMaximizer,
        known: Ints,
        parts: tuple[Floats, Floats, Floats],
        ended: Ints,
    ) -> None:
        assert network.joint is not None
        self._network, self._joint, self._decision, self._known = network, network.joint, decision, known
        (self._shared, self._gains, self._bounds), self.ended = parts, ended

    def greedy(self, rounding: float) -> tuple[Ints, Floats]:
        """The best action that is found, and its Q."""
        full, sums = self._decision.choose(self._gains, self._bounds, rounding)
        full[:, self.ended] = 0
        return np.ascontiguousarray(full[: len(self._joint.sizes)].T), self._settled(sums)

    def of(self, actions: Ints, columns: Ints | None = None) -> Floats:
        """The Q-value of one action in each state, or in each of the states `columns`."""
        rules = self._joint.rules
        full = rules.full(self._network.as_played(actions))
        if columns is None:
            return self._settled(self._decision.sum_of(self._gains, self._bounds, full))
        sums = self._gains.take(self._decision.index.cells(full) * len(self._shared) + columns).sum(axis=0)
        if rules.budgets:
            sums[~rules.affordable(full, self._bounds[..., columns])] = -np.inf
        sums += self._shared[columns]
        return np.where(np.isin(columns, self.ended), 0, sums) if len(self.ended) else sums

    def varied(self, random: np.random.Generator, near: Ints | None = None) -> Ints:
        """A random legal action for each state. Of so many, those `near` a given one are what it competes with."""
        if near is not None:
            return self._joint.near(self._known, near, random)
        return self._joint.at_random(self._known, random, uniformly=False)[0]

    def by_choice(self) -> Floats:
        """Shape (choices, n), if the joint actions are few enough to be listed."""
        full = self._joint.rules.full(self._network.as_played(self._network.choices))
        sums = sum((self._gains[rows] for rows in self._decision.index.cells(full)), np.zeros(()))
        return self._settled(np.where(self._joint.legal_listed(self._known), sums, -np.inf))

    def _settled(self, sums: Floats) -> Floats:
        q = self._shared + sums
        q[..., self.ended] = 0
        return q


QValues = ListedQ | FactoredQ

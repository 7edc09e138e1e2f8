"""Q-values of a linear value function:  Q(x, a) = R(x, a) + γ Σ_k c_k E[conjunction k of x' | x, a]."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from factored_gym.model import FactoredMDP
from factored_gym.model.expectation import Conjunction, Expectation
from factored_gym.model.network import Time
from factored_gym.support.arrays import Floats, Ints, column_blocks


@dataclass(frozen=True)
class Expansion:
    """What Q needs to know about n states, whatever the weights."""

    reward: Floats  # (n,): under the default tables
    gains: Floats  # (choices, n): what each choice adds to that; -inf if it is illegal
    expected: Floats  # (conjunctions, n): backprojections under the default tables
    changes: Floats  # (variants, n): how an override changes one of those
    ended: Ints  # the states that are worth nothing: terminal, or without a legal action


class Weighing(NamedTuple):
    """What Q needs to know about the weights, whatever the states."""

    discounted: Floats  # (conjunctions,)
    by_choice: csr_array  # (choices, variants): the same numbers, where a choice brings in a variant


class Lookahead:
    """Puts the network's rewards and legality together with the expectations of some conjunctions."""

    def __init__(self, model: FactoredMDP, conjunctions: Sequence[Conjunction]) -> None:
        self._discount, self._network = model.discount, model.network
        self.expectation = Expectation(model.network, conjunctions)
        self.n_choices, self.n_entries = len(model.network.choices), len(self.expectation.choice_variants)
        self.height = self.expectation.height + self.n_choices
        """The numbers in an expansion, for each state."""
        readings = self.expectation.marginals, model.network.rewards.readings
        self.is_sampled = any(part.is_sampled for part in readings)
        self.inference_work = sum(part.schedule.work for part in readings)
        """The multiplications for each state that sum out what is drawn in the step."""

    def expand(self, states: Ints, t: Time = None, *, check: bool = False, out: Floats | None = None) -> Expansion:
        """`states` has shape (variables, n). With `check`, a state without a legal action is an error.

        `out` is room for n · `height` numbers.
        """
        network, states = self._network, np.ascontiguousarray(states)
        room = np.empty((self.height, states.shape[1])) if out is None else out.reshape(self.height, -1)
        known = network.known(states, t)
        expected, changes = self.expectation.expand(known, room[: -self.n_choices])
        gains, ended = room[-self.n_choices :], network.terminal(states, t)
        reward, gains[:] = network.rewards.by_choice(known)
        if network.has_preconditions:
            legal = network.legal(states, t, check=check)[network.choices]
            gains[~legal] = -np.inf
            ended |= ~legal.any(axis=0)
        return Expansion(reward, gains, expected, changes, np.flatnonzero(ended))

    def weigh(self, coefficients: Floats) -> Weighing:
        """Prepare the next value's coefficients, one for each conjunction."""
        expectation, discounted = self.expectation, self._discount * coefficients
        variants, conjunctions = expectation.choice_variants, expectation.variant_conjunctions
        parts = discounted[conjunctions[variants]], variants, expectation.choice_starts
        return Weighing(discounted, csr_array(parts, shape=(self.n_choices, len(conjunctions))))

    def q(self, expansion: Expansion, weighing: Weighing) -> Floats:
        """Shape (choices, n)."""
        q = weighing.by_choice @ expansion.changes
        q += expansion.gains
        q += expansion.reward + weighing.discounted @ expansion.expected
        q[:, expansion.ended] = 0
        return q

    def best_q(self, expansion: Expansion, weighing: Weighing) -> Floats:
        """The maximum of `q` over the choices, in fewer passes."""
        gains = weighing.by_choice @ expansion.changes
        gains += expansion.gains
        best = gains.max(axis=0) + expansion.reward + weighing.discounted @ expansion.expected
        best[expansion.ended] = 0
        return best

    def blocks(self, n_states: int) -> list[slice]:
        """Parts of a batch whose expansions fit the processor's cache."""
        return column_blocks(n_states, self.height)

"""Q-values of a linear value function:  Q(x, a) = R(x, a) + γ Σ_k c_k E[conjunction k of x' | x, a]."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from factored_gym.model.expectation.feature_tables import Conjunction, FeatureTable
from factored_gym.model.expectation.features import Expectation
from factored_gym.model.expectation.q_values import FactoredQ, ListedQ, QValues
from factored_gym.model.network import Network, Time
from factored_gym.model.network.options import Options, Terms
from factored_gym.support.arrays import Floats, Ints, column_blocks

_LEAST_JOINT_BLOCK = 512  # states: eliminating action variables takes many small calls, which a block must pay for


@dataclass(frozen=True)
class Expansion:
    """What Q needs to know about n states, whatever the weights."""

    reward: Floats  # (n,): under the default tables
    gains: Floats  # (choices, n): what each choice adds to that; -inf if it is illegal
    expected: Floats  # (conjunctions, n): backprojections under the default tables
    changes: Floats  # (variants, n): how an override changes one of those
    ended: Ints  # the states that are worth nothing: terminal, or without a legal action
    known: Ints  # (known nodes, n)
    bounds: Floats | None  # (budgets, 2, n), where the choices are the cells of terms over action variables


class Weighing(NamedTuple):
    """What Q needs to know about the weights, whatever the states."""

    discounted: Floats  # (conjunctions,)
    by_choice: csr_array  # (choices, variants): the same numbers, where a choice brings in a variant


class FeatureLookahead:
    """Puts the network's rewards and legality together with the expectations of some conjunctions."""

    def __init__(
        self,
        network: Network,
        discount: float,
        conjunctions: Sequence[Conjunction],
        options: Options | None = None,
        feature_tables: Sequence[FeatureTable] = (),
    ) -> None:
        self._discount, self._network = discount, network
        self.expectation = Expectation(network, conjunctions, options, feature_tables)
        self.options = self.expectation.options
        self.decision = self.options.decision if isinstance(self.options, Terms) else None
        self.rewards = (
            network.rewards if options is None and self.decision is None else network.rewards_for(self.options)
        )
        self.n_choices, self.n_entries = self.options.n_rows, len(self.expectation.choice_variants)
        self.floats_per_state = self.expectation.floats_per_state + self.n_choices
        """The numbers in an expansion, for each state."""
        readings = self.expectation.marginals, self.rewards.readings
        self.is_sampled = any(part.is_sampled for part in readings)
        self.inference_work = sum(part.schedule.work for part in readings)
        """The multiplications for each state that sum out what is drawn in the step."""

    def expand(self, states: Ints, t: Time = None, *, check: bool = False, out: Floats | None = None) -> Expansion:
        """`states` has shape (variables, n). With `check`, a state without a legal action is an error.

        `out` is room for n · `floats_per_state` numbers.
        """
        network, states = self._network, np.ascontiguousarray(states)
        room = (
            np.empty((self.floats_per_state, states.shape[1]))
            if out is None
            else out.reshape(self.floats_per_state, -1)
        )
        known = network.known(states, t)
        expected, changes = self.expectation.expand(known, room[: -self.n_choices])
        gains, ended = room[-self.n_choices :], network.terminal(states, t)
        reward, gains[:] = self.rewards.by_choice(known)
        bounds = None if self.decision is None else self.decision.forbid(known, gains)
        if network.has_preconditions and self.decision is not None and bounds is not None:
            is_final = ended if self.decision.allows_first_values(gains, bounds) else network.is_final(states, t)
            if check:
                network.refuse_dead_ends(states, ended | ~is_final, t)
            ended = is_final
        elif network.has_preconditions:
            legal = network.legal(states, t, check=check)[network.choices]
            gains[~legal] = -np.inf
            ended |= ~legal.any(axis=0)
        return Expansion(reward, gains, expected, changes, np.flatnonzero(ended), known, bounds)

    def weigh(self, coefficients: Floats) -> Weighing:
        """Prepare the next value's coefficients, one for each conjunction."""
        expectation, discounted = self.expectation, self._discount * coefficients
        variants, conjunctions = expectation.choice_variants, expectation.variant_conjunctions
        parts = discounted[conjunctions[variants]], variants, expectation.choice_starts
        return Weighing(discounted, csr_array(parts, shape=(self.n_choices, len(conjunctions))))

    def q(self, expansion: Expansion, weighing: Weighing) -> QValues:
        """The Q-values of the expanded states."""
        shared, gains = self.parts(expansion, weighing)
        if self.decision is not None and expansion.bounds is not None:
            parts = shared, gains, expansion.bounds
            return FactoredQ(self._network, self.decision, expansion.known, parts, expansion.ended)
        gains += shared
        gains[:, expansion.ended] = 0
        return ListedQ(self._network, gains)

    def parts(self, expansion: Expansion, weighing: Weighing) -> tuple[Floats, Floats]:
        """Q under the default tables, shape (n,), and what each choice adds, shape (choices, n)."""
        gains = weighing.by_choice @ expansion.changes
        gains += expansion.gains
        return expansion.reward + weighing.discounted @ expansion.expected, gains

    def best_q(self, expansion: Expansion, weighing: Weighing) -> Floats:
        """The greatest Q-value in each state."""
        shared, gains = self.parts(expansion, weighing)
        best = shared + self.best_gain(gains, expansion.bounds)
        best[expansion.ended] = 0
        return best

    def best_gain(self, gains: Floats, bounds: Floats | None) -> Floats:
        """The most that a legal action adds to Q under the default tables."""
        return gains.max(axis=0) if self.decision is None or bounds is None else self.decision.best(gains, bounds)

    def blocks(self, n_states: int) -> list[slice]:
        """Parts of a batch whose expansions fit the processor's cache."""
        if self.decision is None:
            return column_blocks(n_states, self.floats_per_state)
        return column_blocks(
            n_states, 1, max(_LEAST_JOINT_BLOCK, column_blocks(n_states or 1, self.floats_per_state)[0].stop)
        )

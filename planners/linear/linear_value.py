"""A basis with weights: values, Q-values and greedy actions."""

from collections.abc import Iterator
from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from factored_gym.model.expectation import OneStateGains, Outcomes
from factored_gym.model.expectation.q_values import ListedQ, QValues
from factored_gym.planners.linear.basis import Basis
from factored_gym.support.arrays import Floats, Ints, column_blocks
from factored_gym.support.threads import map_blocks

_CACHED_STEPS = 128  # of a horizon; each holds as many numbers as the basis has variants
_EXACT_ACTIONS = 32  # worked out together: each is also evaluated in the others' states
_LISTED_STARTS = 100_000  # listing more takes longer than a user expects of a property


class LinearValue:
    """V_t(x) = Σ_k weights[t, k] h_k(x). Without a horizon `weights` has one axis and t is 0.

    States have shape (variables, n) and are already checked.
    """

    def __init__(self, basis: Basis, weights: Floats) -> None:
        self.model, self.basis, self.weights = basis.model, basis, weights
        self._by_step = np.array([basis.coefficients(row) for row in np.atleast_2d(weights)])
        self._weighing = lru_cache(_CACHED_STEPS)(lambda t: basis.lookahead.weigh(self.following(t)))
        self._scales = lru_cache(_CACHED_STEPS)(self._scales_at)

    def following(self, t: int) -> Floats:
        """The conjunctions' coefficients in the value one step later."""
        if self.model.horizon is None:
            return self._by_step[0]
        return self._by_step[t + 1] if t + 1 < self.model.horizon else np.zeros(self._by_step.shape[1])

    def values(self, states: Ints, t: int) -> Floats:
        """The linear function itself, even in terminal states."""
        values = np.empty(states.shape[1])
        for block in column_blocks(len(values), self._by_step.shape[1]):
            values[block] = self._by_step[t] @ self.basis.indicators(states[:, block])
        return values

    def start_value(self) -> float:
        """The mean over the start states. Terminal ones count as 0, unless there are too many to list."""
        network = self.model.network
        if network.has_terminals and (outcomes := Outcomes(network)).n_starts() <= _LISTED_STARTS:
            return outcomes.mean_at_start(lambda states: self.values(states, 0))
        return float(self.basis.means(list(self.model.start.values())) @ np.atleast_2d(self.weights)[0])

    def q(self, states: Ints, t: int, *, check: bool = True) -> QValues:
        """The states' Q-values. With `check`, a state without a legal action is an error."""
        lookahead, weighing = self.basis.lookahead, self._weighing(t)
        if lookahead.decision is not None:
            return lookahead.q(lookahead.expand(states, t, check=check), weighing)
        table = np.empty((lookahead.n_choices, states.shape[1]))

        def fill(block: slice) -> None:
            table[:, block] = lookahead.q(lookahead.expand(states[:, block], t, check=check), weighing).by_choice()

        map_blocks(fill, lookahead.blocks(states.shape[1]), least=4)
        return ListedQ(self.model.network, table)

    def q_values(self, states: Ints, t: int) -> Floats:
        """Shape (actions, n), for actions that are listed."""
        choice_of_action = self.model.network.choice_of_action
        return np.hstack([q.by_choice() for _, q in self._in_blocks(states, t, check=False)])[choice_of_action]

    def q_value(self, states: Ints, actions: Ints, t: int) -> Floats:
        """Each state's Q-value of one action, as it is played."""
        q = np.concatenate([q.of(actions[block]) for block, q in self._in_blocks(states, t, check=False)])
        if not self.basis.lookahead.options.is_linearised:
            return q
        # What the greedy choice takes as a sum of effects is worked out here for each action as a whole.
        counted = np.flatnonzero((q > -np.inf) & ~self.model.network.is_final(states, t))
        for part in (counted[block] for block in column_blocks(len(counted), 1, _EXACT_ACTIONS)):
            lookahead, known = self.basis.lookahead_of(actions[part]), self.model.network.known(states[:, part], t)
            weighing, room = lookahead.weigh(self.following(t)), np.empty((lookahead.expectation.height, len(part)))
            (expected, changes), (reward, gains) = (
                lookahead.expectation.expand(known, room),
                lookahead.rewards.by_choice(known),
            )
            q[part] = reward + weighing.discounted @ expected + np.diagonal(gains + weighing.by_choice @ changes)
        return q

    def greedy(self, states: Ints, t: int) -> tuple[Ints, Floats]:
        """The greedy action in each state, and its Q-value."""
        actions, q = zip(*(q.greedy(self.rounding) for _, q in self._in_blocks(states, t, check=True)), strict=True)
        return np.concatenate(actions), np.concatenate(q)

    def actions(self, states: Ints, t: int) -> Ints:
        """The greedy action in each state."""
        return self.greedy(states, t)[0]

    def _in_blocks(self, states: Ints, t: int, *, check: bool) -> Iterator[tuple[slice, QValues]]:
        lookahead, n = self.basis.lookahead, states.shape[1]
        blocks = column_blocks(n, lookahead.n_choices, 1 << 20) if lookahead.decision is None else lookahead.blocks(n)
        return ((block, self.q(states[:, block], t, check=check)) for block in blocks or [slice(0, 0)])

    def action(self, state: Ints, t: int) -> int:
        """The greedy action in one state."""
        network = self.model.network
        if network.has_terminals and network.terminal(state, t):
            return 0
        if self._one_state is None:
            return int(self.actions(state[:, None], t)[0])
        gains = self._one_state.gains(network.known(state, t), self._scales(t))
        if network.has_preconditions:
            gains[~network.legal(state, t)[network.choices]] = -np.inf
        return network.choices.item((gains >= gains.item(gains.argmax()) - self.rounding).argmax())

    def _scales_at(self, t: int) -> Floats:
        assert self._one_state is not None
        return self._one_state.scales(self.model.discount * self.following(t))

    @cached_property
    def rounding(self) -> float:
        """Q-values that differ by less are equal."""
        return 1e-10 * self.model.network.reward_scale

    @cached_property
    def _one_state(self) -> OneStateGains | None:
        expectation = self.basis.lookahead.expectation
        return OneStateGains(expectation) if OneStateGains.suits(expectation) else None

    def __reduce__(self) -> tuple[Any, ...]:
        return LinearValue, (self.basis, self.weights)

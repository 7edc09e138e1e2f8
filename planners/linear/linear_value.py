"""A basis with weights: values, Q-values and greedy actions."""

from functools import cached_property, lru_cache
from typing import Any

import numpy as np

from factored_gym.model.expectation import OneStateGains, Outcomes
from factored_gym.planners.linear.basis import Basis
from factored_gym.support.arrays import Floats, Ints, column_blocks
from factored_gym.support.threads import map_blocks

_CACHED_STEPS = 128  # of a horizon; each holds as many numbers as the basis has variants
_LISTED_STARTS = 100_000  # listing more takes longer than a user expects of a property


class LinearValue:
    """V_t(x) = Σ_k weights[t, k] h_k(x). Without a horizon `weights` has one axis and t is 0.

    States have shape (variables, n) and are already checked.
    """

    def __init__(self, basis: Basis, weights: Floats) -> None:
        self.model, self.basis, self.weights = basis.model, basis, weights
        self._by_step = np.array([basis.coefficients(row) for row in np.atleast_2d(weights)])
        self._weighing = lru_cache(_CACHED_STEPS)(lambda t: basis.lookahead.weigh(self.following(t)))
        self._scales = lru_cache(_CACHED_STEPS)(
            lambda t: self._one_state.scales(self.model.discount * self.following(t))
        )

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

    def q_of_choices(self, states: Ints, t: int, *, check: bool = True) -> Floats:
        """Shape (choices, n). With `check`, a state without a legal action is an error."""
        lookahead, weighing = self.basis.lookahead, self._weighing(t)
        q = np.empty((lookahead.n_choices, states.shape[1]))

        def fill(block: slice) -> None:
            q[:, block] = lookahead.q(lookahead.expand(states[:, block], t, check=check), weighing)

        map_blocks(fill, lookahead.blocks(states.shape[1]), least=4)
        return q

    def q_values(self, states: Ints, t: int) -> Floats:
        """Shape (actions, n)."""
        return self.q_of_choices(states, t, check=False)[self.model.network.choice_of_action]

    def actions(self, states: Ints, t: int) -> Ints:
        """The greedy action in each state."""
        choices = self.model.network.choices
        blocks = column_blocks(states.shape[1], len(choices), 1 << 20)
        return choices[np.concatenate([self.best(self.q_of_choices(states[:, block], t)) for block in blocks])]

    def best(self, q: Floats) -> Ints:
        """The first choice within rounding of the best, so that ties break alike in and out of batches."""
        return (q >= q.max(axis=0) - self._rounding).argmax(axis=0)

    def action(self, state: Ints, t: int) -> int:
        """The greedy action in one state."""
        network = self.model.network
        if network.has_terminals and network.terminal(state, t):
            return 0
        if not OneStateGains.suits(self.basis.lookahead.expectation):
            return int(self.actions(state[:, None], t)[0])
        gains = self._one_state.gains(network.known(state, t), self._scales(t))
        if network.has_preconditions:
            gains[~network.legal(state, t)[network.choices]] = -np.inf
        return int(network.choices[(gains >= gains[gains.argmax()] - self._rounding).argmax()])

    @cached_property
    def _rounding(self) -> float:
        return 1e-10 * self.model.network.reward_scale

    @cached_property
    def _one_state(self) -> OneStateGains:
        return OneStateGains(self.basis.lookahead.expectation)

    def __reduce__(self) -> tuple[Any, ...]:
        return LinearValue, (self.basis, self.weights)

"""The control variate of a value function: by how much each step turned out better than was to be expected.

    surprise = r + γ V(x') - E[r + γ V(x') | x, a]

Its mean is 0 for any V and any policy. The closer V is to the policy's values, the more of a return's luck it is.
"""

from collections.abc import Callable

import numpy as np

from factored_gym.evaluation.control import Moves
from factored_gym.model.enumeration import keys_of
from factored_gym.model.expectation import Outcomes
from factored_gym.planners.linear import LinearValue
from factored_gym.planners.scenarios import stratified_uniforms
from factored_gym.planners.tabular_value import TabularValue
from factored_gym.support.arrays import Floats, Ints, column_blocks

_SCENARIOS = 32  # where the expectation is sampled, at most a 32nd of a step's variance stays
_FEW_OUTCOMES = 64  # of a move: listing so many costs about as much as sampling
_BLOCK_CELLS = 1 << 20


class Surprises:
    """A control for `evaluate`. The expectation is exact where that is cheap, and otherwise an unbiased estimate."""

    def __init__(self, function: LinearValue | TabularValue) -> None:
        self.model, self._function = function.model, function
        self._expected = self._choose_expectation()

    def __call__(self, moves: Moves, t: int) -> Floats:
        """One for each move. `t` is 0 for a model without a horizon."""
        with np.errstate(invalid="ignore"):
            expected = self._expected(moves, t)
            surprises = moves.rewards + self._later(moves.following, t) - expected
        # Both tests read only the state and the action, so the mean stays 0. A table may hold -inf.
        return np.where(np.isfinite(expected) & ~self.model.network.terminal(moves.states, t), surprises, 0)

    def _choose_expectation(self) -> Callable[[Moves, int], Floats]:
        function, model = self._function, self.model
        if not isinstance(function, TabularValue):
            lookahead = function.basis.lookahead
            if lookahead.is_sampled or lookahead.options.is_linearised:  # its own Q-values are a little off
                return self._sampled
            return lambda moves, t: function.q_value(moves.states, moves.actions, t)
        self._outcomes = Outcomes(model.network)
        if not np.isfinite(function.weights).all():  # a sample could miss the state that is worth -inf
            return self._listed
        if self._outcomes.most_per_move <= _FEW_OUTCOMES:
            return self._listed
        if function.can_look_up:
            return lambda moves, t: function.looked_up(moves.states, model.network.as_numbers(moves.actions), t)
        return self._sampled

    def _later(self, following: Ints, t: int) -> Floats:
        """γ V(x'). As in the plan's own Q-values, a terminal state counts for whatever the function says."""
        horizon = self.model.horizon
        if t + 1 == horizon:
            return np.zeros(following.shape[1])
        return self.model.discount * self._function.values(following, t + 1 if horizon else 0)

    def _sampled(self, moves: Moves, t: int) -> Floats:
        """From fresh draws of the same step, which are independent of the one that was played."""
        network, expected = self.model.network, np.empty(len(moves.rewards))
        for block in column_blocks(len(expected), _SCENARIOS * network.n_factors, _BLOCK_CELLS):
            uniforms = stratified_uniforms(moves.keys[block].tolist(), network.n_draws, _SCENARIOS)
            states, actions = moves.states[:, block].repeat(_SCENARIOS, 1), moves.actions[block].repeat(_SCENARIOS, 0)
            following, rewards = network.step(states, actions, uniforms.reshape(network.n_draws, -1), t)
            expected[block] = (rewards + self._later(following, t)).reshape(-1, _SCENARIOS).mean(axis=1)
        return expected

    def _listed(self, moves: Moves, t: int) -> Floats:
        """Each distinct move once: long episodes make the same few again and again."""
        network = self.model.network
        played = network.as_numbers(moves.actions)
        _, first, codes = np.unique(keys_of(np.vstack([moves.states, played])), return_index=True, return_inverse=True)
        states, actions, expected = moves.states[:, first], played[first], np.zeros(len(first))
        moving = np.flatnonzero(~network.terminal(states, t))
        width = min(self._function.weights.shape[-1], self._outcomes.most_per_move)
        for part in (moving[block] for block in column_blocks(len(moving), width, _BLOCK_CELLS)):
            made = states[:, part], actions[part], t
            expected[part] = network.expected_rewards(*made)
            if t + 1 != self.model.horizon:
                sources, following, chances = self._outcomes.expand(*made)
                expected[part] += np.bincount(sources, chances * self._later(following, t))
        return expected[codes]

"""A policy that looks one step further than the greedy policy, at the time of the decision.

    Q₂(x, a) = Q(x, a) + γ E[(T V - V)(x')]

Q is exact, so only the Bellman residual T V - V is sampled. It is small, and so is the noise.
"""

from typing import Any

import numpy as np

from factored_gym.model.enumeration import keys_of
from factored_gym.model.expectation.scenarios import stratified_uniforms
from factored_gym.planners.lookahead.base import Lookahead
from factored_gym.planners.lookahead.best_actions import best_actions
from factored_gym.policies import Policy
from factored_gym.support.arrays import Floats, Ints, column_blocks

_BLOCK_CELLS = 1 << 21  # of the successors that are drawn at a time


class LookaheadPolicy(Policy):
    """The policy that takes the best leading action by Q₂: a function of the observation, the step and the seed."""

    def __init__(self, lookahead: Lookahead, n_actions: int, n_successors: int, seed: int) -> None:
        super().__init__(lookahead.model)
        self.value_function = lookahead.value
        self.n_actions = n_actions
        self.n_successors = n_successors
        self.seed = seed
        self._lookahead = lookahead

    def act(self, observations: Ints, t: int) -> Ints:
        """The action for each observation. Of equals, the greedy one is taken."""
        model = self.model
        states = np.ascontiguousarray(observations.T)
        actions = model.network.as_played(self._lookahead.actions(states, t))
        if t + 1 == model.horizon:
            return actions
        moving = np.flatnonzero(~model.network.is_final(states, t))
        cells = self.n_actions * self.n_successors * model.network.n_factors
        for part in (moving[block] for block in column_blocks(len(moving), cells, _BLOCK_CELLS)):
            actions[part] = self._improved(states[:, part], actions[part], t)
        return actions

    def _improved(self, states: Ints, greedy: Ints, t: int) -> Any:
        candidates, q = best_actions(self._lookahead, states, greedy, t, self.n_actions)
        is_legal = q > -np.inf
        ranks, columns = np.nonzero(is_legal & (is_legal.sum(axis=0) > 1))
        if len(columns):
            following = self._successors(states, columns, candidates[ranks, columns], t)
            residuals = self._residuals(following, t)
            q[ranks, columns] += self.model.discount * residuals.reshape(len(columns), -1).mean(axis=1)
        best = (q >= q.max(axis=0) - self._lookahead.rounding).argmax(axis=0)
        return candidates[best, np.arange(len(best))]

    def _successors(self, states: Ints, columns: Ints, actions: Ints, t: int) -> Ints:
        """Sampled next states, `n_successors` for each action.

        Those of one state share their random numbers, so their luck cancels.
        """
        network = self.model.network
        n = self.n_successors
        keys = [(self.seed, t, key) for key in keys_of(states).tolist()]
        uniforms = stratified_uniforms(keys, network.n_draws, n)[:, columns].reshape(network.n_draws, -1)
        return network.step(states[:, columns.repeat(n)], actions.repeat(n, axis=0), uniforms, t)[0]

    def _residuals(self, states: Ints, t: int) -> Floats:
        """T V - V after step t. Where nothing follows T V is 0, which takes back what Q counted for such a state."""
        later = t + 1 if self.model.horizon else 0
        _, first, inverse = np.unique(keys_of(states), return_index=True, return_inverse=True)
        distinct = states[:, first]
        best = np.zeros(len(first))
        moving = ~self.model.network.is_final(distinct, later)
        if moving.any():
            best[moving] = self._lookahead.greedy(distinct[:, moving], later)[1]
        return (best - self._lookahead.later_values(distinct, t))[inverse]

"""The exact look-ahead of a linear value function, from the expectations of its features."""

from functools import cached_property, lru_cache

import numpy as np

from factored_gym.model.expectation import OneStateGains
from factored_gym.model.expectation.q_values import ListedQ, QValues
from factored_gym.planners.lookahead.base import BLOCK_CELLS, Lookahead
from factored_gym.planners.values import LinearValue
from factored_gym.support.arrays import Floats, Ints, column_blocks, starts_of
from factored_gym.support.threads import map_blocks

_CACHED_STEPS = 128  # of a horizon; each holds as many numbers as the basis has variants
_EXACT_ACTIONS = 32  # worked out together: each is also evaluated in the others' states


class LinearLookahead(Lookahead):
    """Q is linear in the weights. It counts a terminal next state for whatever the function says of it."""

    value: LinearValue

    def __init__(self, value: LinearValue) -> None:
        super().__init__(value)
        self.linear_part = value
        self._features = features = value.basis.lookahead
        self.search = features.options.method
        self.is_sampled = features.is_sampled
        self.is_linearised = features.options.is_linearised
        # No closure holds `self`, so that a look-ahead is freed as soon as it is dropped.
        self._weighing = lru_cache(_CACHED_STEPS)(lambda t: features.weigh(value.following(t)))
        self._scales: dict[int, Floats] = {}

    @property
    def floats_per_state(self) -> int:
        """The size of an expansion."""
        return self._features.floats_per_state

    def q(self, states: Ints, t: int, *, check: bool = True) -> QValues:
        """The states' Q-values. With `check`, a state without a legal action is an error."""
        features = self._features
        weighing = self._weighing(t)
        if features.decision is not None:
            return features.q(features.expand(states, t, check=check), weighing)
        table = np.empty((features.n_choices, states.shape[1]))

        def fill(block: slice) -> None:
            table[:, block] = features.q(features.expand(states[:, block], t, check=check), weighing).by_choice()

        map_blocks(fill, features.blocks(states.shape[1]), least=4)
        return ListedQ(self.model.network, table)

    def q_value(self, states: Ints, actions: Ints, t: int) -> Floats:
        """Each state's Q-value of one action, as it is played."""
        q = super().q_value(states, actions, t)
        if not self.is_linearised:
            return q
        # What the greedy choice takes as a sum of effects is worked out here for each action as a whole.
        counted = np.flatnonzero((q > -np.inf) & ~self.model.network.is_final(states, t))
        for part in (counted[block] for block in column_blocks(len(counted), 1, _EXACT_ACTIONS)):
            features = self.value.basis.lookahead_of(actions[part])
            known = self.model.network.known(states[:, part], t)
            weighing = features.weigh(self.value.following(t))
            room = np.empty((features.expectation.floats_per_state, len(part)))
            expected, changes = features.expectation.expand(known, room)
            reward, gains = features.rewards.by_choice(known)
            q[part] = reward + weighing.discounted @ expected + np.diagonal(gains + weighing.by_choice @ changes)
        return q

    def unbiased_q(self, states: Ints, actions: Ints, t: int, keys: Ints) -> Floats:
        """Q itself, unless that is a little off."""
        if self.is_sampled or self.is_linearised:
            return super().unbiased_q(states, actions, t, keys)
        return self.q_value(states, actions, t)

    def action(self, state: Ints, t: int) -> int:
        """The greedy action in one state, in as few NumPy calls as possible."""
        network = self.model.network
        if network.has_terminals and network.terminal(state, t):
            return 0
        if self._one_state is None:
            return super().action(state, t)
        if (scales := self._scales.get(t)) is None:
            if len(self._scales) == _CACHED_STEPS:
                self._scales.clear()
            scales = self._scales[t] = self._one_state.scales(self.model.discount * self.value.following(t))
        gains = self._one_state.gains(network.known(state, t), scales)
        if network.has_preconditions:
            gains[~network.legal(state, t)[network.choices]] = -np.inf
        return network.choices.item((gains >= gains.item(gains.argmax()) - self.rounding).argmax())

    def best_changes(self, state: Ints, chosen: Ints, t: int) -> dict[int, Ints]:
        """The greedy choice once more for each variable, with one more term that bans its chosen value."""
        features = self._features
        joint = self.model.network.joint
        if features.decision is None or joint is None:
            return super().best_changes(state, chosen, t)
        n = len(joint.sizes)
        expansion = features.expand(state, t)
        assert expansion.bounds is not None
        gains = features.parts(expansion, self._weighing(t))[1]
        n_paid = len(features.decision.scopes) - len(joint.rules.guards)
        scopes = [*((variable,) for variable in range(n)), *features.decision.scopes[:n_paid]]
        maximizer = joint.maximizer(scopes)
        bans = np.zeros((sum(joint.sizes), n))
        bans[starts_of(joint.sizes)[:-1] + chosen, np.arange(n)] = -np.inf
        values = np.vstack([bans, gains.repeat(n, axis=1)])
        bounds = expansion.bounds.repeat(n, axis=2)
        best, sums = maximizer.choose(values, bounds, self.rounding)
        if not maximizer.is_exact:  # a search may miss even the plainest rival: the same action with one change
            for position in range(max(joint.sizes)):
                changed = np.tile(chosen, (n, 1))
                np.fill_diagonal(changed, np.minimum(position, np.array(joint.sizes) - 1))
                full = joint.rules.full(changed)
                worth = maximizer.sum_of(values, bounds, full)
                best = np.where(worth > sums, full, best)
                sums = np.maximum(worth, sums)
        return {variable: best[:n, variable] for variable in np.flatnonzero(sums > -np.inf).tolist()}

    def _blocks(self, n_states: int) -> list[slice]:
        if self._features.decision is None:
            return column_blocks(n_states, self._features.n_choices, BLOCK_CELLS)
        return self._features.blocks(n_states)

    @cached_property
    def _one_state(self) -> OneStateGains | None:
        expectation = self._features.expectation
        return OneStateGains(expectation) if OneStateGains.suits(expectation) else None

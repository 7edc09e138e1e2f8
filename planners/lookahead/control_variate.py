"""The control variate of a value function: by how much each step turned out better than was to be expected.

    surprise = r + γ V(x') - E[r + γ V(x') | x, a]

Its mean is 0 for any V and any policy. The closer V is to the policy's values, the more of a return's luck it is.
"""

import numpy as np

from factored_gym.evaluation.control import Moves
from factored_gym.planners.lookahead.base import Lookahead
from factored_gym.support.arrays import Floats


class ControlVariate:
    """The surprises of one value function. It serves `evaluate` as a control, as a plan does."""

    def __init__(self, lookahead: Lookahead) -> None:
        self.model = lookahead.model
        self._lookahead = lookahead

    def surprises(self) -> "ControlVariate":
        """Itself, which is what `evaluate` asks of a control."""
        return self

    def __call__(self, moves: Moves, t: int) -> Floats:
        """One for each move. `t` is 0 for a model without a horizon."""
        with np.errstate(invalid="ignore"):
            expected = self._lookahead.unbiased_q(moves.states, moves.actions, t, moves.keys)
            surprises = self.of(moves.rewards, self._lookahead.later_values(moves.following, t), expected)
        # Both tests read only the state and the action, so the mean stays 0. A table may hold -inf.
        return np.where(np.isfinite(expected) & ~self.model.network.terminal(moves.states, t), surprises, 0)

    def of(self, rewards: Floats, later_values: Floats, expected: Floats) -> Floats:
        """The surprises of steps whose next values and Q-values are at hand."""
        return rewards + self.model.discount * later_values - expected

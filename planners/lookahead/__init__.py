"""Q-values from any value function, and the policies that follow from them.

- `base` says what a look-ahead offers. `linear` and `table` are exact, and `sampled` serves any other kind.
- `network` is a sampled one with a linear part, whose proposer suggests the actions.
- `action_search` finds the best of many joint actions for a sampled one, and `best_actions` the few best for any.
- `greedy`, `two_step` and `fallback` are policies; `operators` has the public `backup` and `greedy_policy`.
- `control_variate` takes the luck out of returns.
"""

from factored_gym.planners.lookahead.base import Lookahead
from factored_gym.planners.lookahead.control_variate import ControlVariate
from factored_gym.planners.lookahead.greedy import GreedyPolicy
from factored_gym.planners.lookahead.kinds import lookahead_of
from factored_gym.planners.lookahead.linear import LinearLookahead
from factored_gym.planners.lookahead.operators import backup, greedy_policy
from factored_gym.planners.lookahead.two_step import LookaheadPolicy

__all__ = [
    "ControlVariate",
    "GreedyPolicy",
    "LinearLookahead",
    "Lookahead",
    "LookaheadPolicy",
    "backup",
    "greedy_policy",
    "lookahead_of",
]

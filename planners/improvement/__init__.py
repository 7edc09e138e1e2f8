"""Policy improvement by simulation: a small network learns what linear values miss, where the policy goes.

`chains` keep playing under the current values, `targets` turns their steps into values to learn, and the `learner`
fits its networks to those with the `optimiser`. `improver` is that loop, within the budget that `costs` counts.
`trials` scores a policy.
"""

from factored_gym.planners.improvement.costs import Budget, is_affordable
from factored_gym.planners.improvement.improver import Improver
from factored_gym.planners.improvement.trials import Trials, episodes_within, is_clearly_positive, seconds_of

__all__ = ["Budget", "Improver", "Trials", "episodes_within", "is_affordable", "is_clearly_positive", "seconds_of"]

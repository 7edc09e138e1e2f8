"""Planning under a model's requirements.

`occupancies` is the linear program that finds the best policy within them, and `optimal` makes a plan of its solution.
For larger models, `multipliers` searches for prices on the measures with any planner, and `estimation` plays what that
finds. `results` tells the user what was reached.
"""

from factored_gym.planners.requirements.multipliers import MultiplierSearch
from factored_gym.planners.requirements.optimal import plan_optimally

__all__ = ["MultiplierSearch", "plan_optimally"]

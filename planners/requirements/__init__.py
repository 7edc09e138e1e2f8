"""Planning under a model's requirements.

`limits` writes them as linear inequalities, and their multipliers as prices on the measures. `occupancies` is the
linear program that finds the best policy within them, and `optimal` makes a plan of its solution.
"""

from factored_gym.planners.requirements.optimal import plan_optimally

__all__ = ["plan_optimally"]

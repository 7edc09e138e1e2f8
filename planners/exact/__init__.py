"""Dynamic programming over every state, and the flat arrays that other libraries take.

discounted.py, total.py and average.py each solve one criterion, with the operators of backups.py.
`solve_within` is for the default planner: it solves a model only if that is cheap.
"""

from factored_gym.planners.exact.arrays_export import FlatMDP, to_arrays
from factored_gym.planners.exact.planner import Exact, PolicyValue
from factored_gym.planners.exact.shortcut import solve_within

__all__ = ["Exact", "FlatMDP", "PolicyValue", "solve_within", "to_arrays"]

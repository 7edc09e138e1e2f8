"""Dynamic programming over every state, and the flat arrays that other libraries take.

discounted.py, total.py and average.py each solve one criterion, with the operators of backups.py.
"""

from factored_gym.planners.exact.arrays_export import FlatMDP, to_arrays
from factored_gym.planners.exact.planner import Exact, PolicyValue

__all__ = ["Exact", "FlatMDP", "PolicyValue", "to_arrays"]

"""Factored Value Iteration.

`iteration` is the paper's Algorithm 1. `stages` is the default planner: a `table`, the linear rounds in `auto/`,
and the `network_stage`. `baseline` holds any of their plans against a user's rule.
"""

from factored_gym.planners.fvi.planner import FVI
from factored_gym.planners.fvi.policy_iteration import PolicyIteration

__all__ = ["FVI", "PolicyIteration"]

"""Factored Value Iteration. iteration.py is the paper's Algorithm 1; auto/ is the default planner around it."""

from factored_gym.planners.fvi.by_policies import PolicyIteration
from factored_gym.planners.fvi.planner import FVI

__all__ = ["FVI", "PolicyIteration"]

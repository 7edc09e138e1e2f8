"""What every planner returns: `Plan`, its file, its warnings, and its transfer to another model."""

from factored_gym.planners.plan.loading import load_plan
from factored_gym.planners.plan.plan import Plan

__all__ = ["Plan", "load_plan"]

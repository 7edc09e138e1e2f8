"""What every planner returns: `Plan`, its file, its warnings, and its transfer to another model."""

from factored_gym.planners.plan.plan import Plan, load_plan

__all__ = ["Plan", "load_plan"]

"""The default FVI: rounds of sampling, fitting, scoring and growing. Start at rounds.py; see tuning.py too."""

from factored_gym.planners.fvi.auto.rounds import Outcome, plan_in_rounds
from factored_gym.planners.fvi.auto.settings import Settings

__all__ = ["Outcome", "Settings", "plan_in_rounds"]

"""Whether a policy can be trusted.

`evidence` plays episodes, `returns` tracks what they earn beside what the values promised, `signals` judges them, and
`record` is the verdict.
"""

from factored_gym.planners.diagnosis.evidence import Evidence, gather
from factored_gym.planners.diagnosis.record import Diagnosis
from factored_gym.planners.diagnosis.signals import Claims, are_faithful, diagnose, judge

__all__ = ["Claims", "Diagnosis", "Evidence", "are_faithful", "diagnose", "gather", "judge"]

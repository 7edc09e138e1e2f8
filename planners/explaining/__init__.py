"""What a plan does, and why: the work behind `plan.explain` and `plan.rules`.

`reasons` compares one decision with its `rivals`, and `explanation` shows the result. `summary` fits a
`decision_list` to the states that the policy `visits`, by a `rule_search` over the tests and choices of `vocabulary`.
"""

from factored_gym.planners.explaining.decision_list import DecisionList, Rule
from factored_gym.planners.explaining.explanation import Alternative, Explanation, Part
from factored_gym.planners.explaining.reasons import explain
from factored_gym.planners.explaining.summary import summarise

__all__ = ["Alternative", "DecisionList", "Explanation", "Part", "Rule", "explain", "summarise"]

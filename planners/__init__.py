"""Planners: each has `plan(env_or_model)`, which returns a `Plan`."""

from factored_gym.planners import projections, theory
from factored_gym.planners.alp import ALP, Certificate, certify
from factored_gym.planners.diagnosis import Diagnosis
from factored_gym.planners.exact import Exact, FlatMDP, PolicyValue, to_arrays
from factored_gym.planners.explaining import Alternative, DecisionList, Explanation, Part, Rule
from factored_gym.planners.fvi import FVI, PolicyIteration
from factored_gym.planners.lookahead import backup, greedy_policy
from factored_gym.planners.plan import Plan
from factored_gym.planners.plan.records import RequirementResult, Round
from factored_gym.planners.values.linear import Basis, BasisFunction, make_basis

__all__ = [
    "ALP",
    "FVI",
    "Alternative",
    "Basis",
    "BasisFunction",
    "Certificate",
    "DecisionList",
    "Diagnosis",
    "Exact",
    "Explanation",
    "FlatMDP",
    "Part",
    "Plan",
    "PolicyIteration",
    "PolicyValue",
    "RequirementResult",
    "Round",
    "Rule",
    "backup",
    "certify",
    "greedy_policy",
    "make_basis",
    "projections",
    "theory",
    "to_arrays",
]

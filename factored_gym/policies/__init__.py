"""`Policy`, the baselines, and adapters for other libraries' policies and simulators."""

from factored_gym.policies.actors import PolicyLike
from factored_gym.policies.baselines import MyopicPolicy, RandomPolicy, RulePolicy, heuristic_policy
from factored_gym.policies.policy import Policy

__all__ = ["MyopicPolicy", "Policy", "PolicyLike", "RandomPolicy", "RulePolicy", "heuristic_policy"]

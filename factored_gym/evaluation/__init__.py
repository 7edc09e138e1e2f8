"""Monte Carlo evaluation: `evaluate`, and estimates with their uncertainty."""

from factored_gym.evaluation.estimates import Estimate
from factored_gym.evaluation.evaluator import Evaluation, evaluate

__all__ = ["Estimate", "Evaluation", "evaluate"]

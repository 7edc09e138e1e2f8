"""Monte Carlo evaluation: `evaluate`, and estimates with their uncertainty."""

from factored_gym.evaluation.estimates import Estimate
from factored_gym.evaluation.evaluator import evaluate
from factored_gym.evaluation.results import Evaluation

__all__ = ["Estimate", "Evaluation", "evaluate"]

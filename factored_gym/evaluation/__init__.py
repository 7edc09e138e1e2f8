"""Monte Carlo evaluation: `evaluate`, estimates with their uncertainty, logs of episodes, and the tuning of a rule."""

from factored_gym.evaluation.estimates import Estimate
from factored_gym.evaluation.evaluator import evaluate
from factored_gym.evaluation.logs import trajectories
from factored_gym.evaluation.results import Evaluation
from factored_gym.evaluation.tuning import tune

__all__ = ["Estimate", "Evaluation", "evaluate", "trajectories", "tune"]

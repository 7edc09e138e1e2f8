"""Runs agents on one env, fairly and resumably, and reports the outcome."""

from factored_gym.comparison.results import Comparison, load_comparison
from factored_gym.comparison.runner import compare

__all__ = ["Comparison", "compare", "load_comparison"]

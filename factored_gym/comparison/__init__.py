"""Runs agents on one env, fairly and resumably, and reports the outcome.

`compare` makes a job for each agent and seed. `executors` and `cluster` run them, `folder` keeps each finished run, and
`identity` tells whether a folder belongs to the same comparison. `Comparison` holds the runs and their statistics.
"""

from factored_gym.comparison.results import Comparison, load_comparison
from factored_gym.comparison.runner import compare

__all__ = ["Comparison", "compare", "load_comparison"]

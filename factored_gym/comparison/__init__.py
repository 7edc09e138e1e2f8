"""Runs agents on one env, fairly and resumably, and reports the outcome.

`compare` makes a job for each agent and seed, and `sweep` two for each setting. `workers` run them, through `executors`
or `cluster`. `folder` keeps each finished run, and `identity` tells whether a folder belongs to the same comparison.
`Comparison` and `Sweep` hold the runs and their statistics.
"""

from factored_gym.comparison.results import Comparison, load_comparison
from factored_gym.comparison.runner import compare
from factored_gym.comparison.sweep_results import Outcome, Sweep
from factored_gym.comparison.sweeps import sweep

__all__ = ["Comparison", "Outcome", "Sweep", "compare", "load_comparison", "sweep"]

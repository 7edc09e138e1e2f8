"""The one network behind every env, evaluation and planner.

For a batch of states and actions, `Network` gives a sampled step, the expected reward, what is legal and what ends.
"""

from factored_gym.model.network.known import Time
from factored_gym.model.network.network import Network

__all__ = ["Network", "Time"]

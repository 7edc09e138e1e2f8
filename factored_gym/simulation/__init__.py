"""Plays a model: the Gymnasium env, the vector env, and the one rollout loop."""

from factored_gym.simulation.env import FactoredEnv
from factored_gym.simulation.rollout import Actor, Episodes, SimulatedEpisodes, Step, effective_horizon, rollout
from factored_gym.simulation.task_env import TaskEnv
from factored_gym.simulation.vector_env import FactoredVectorEnv
from factored_gym.simulation.wrappers import plain_model, time_limit

__all__ = [
    "Actor",
    "Episodes",
    "FactoredEnv",
    "FactoredVectorEnv",
    "SimulatedEpisodes",
    "Step",
    "TaskEnv",
    "effective_horizon",
    "plain_model",
    "rollout",
    "time_limit",
]

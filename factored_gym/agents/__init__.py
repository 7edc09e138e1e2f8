"""Agents for `compare`: planners, baselines and learners behind one small protocol, and `fit_model`'s estimates."""

from factored_gym.agents.catalogue import make_agent
from factored_gym.agents.protocol import Agent
from factored_gym.agents.q_learning import QLearning
from factored_gym.agents.rmax import RMax
from factored_gym.agents.sb3 import SB3Agent, make_sb3_vec_env

__all__ = ["Agent", "QLearning", "RMax", "SB3Agent", "make_agent", "make_sb3_vec_env"]

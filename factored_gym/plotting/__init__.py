"""Plots of a model and of what a policy does in it. They work out the numbers, and `figures/` draws them."""

from factored_gym.plotting.episode import plot_episode
from factored_gym.plotting.graph import plot_model
from factored_gym.plotting.slices import plot_policy, plot_value

__all__ = ["plot_episode", "plot_model", "plot_policy", "plot_value"]

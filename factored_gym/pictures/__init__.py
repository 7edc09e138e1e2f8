"""Pictures of a model and of what a policy does in it. They work out the numbers, and `drawing/` draws them."""

from factored_gym.pictures.episode import plot_episode
from factored_gym.pictures.graph import plot_model
from factored_gym.pictures.slices import plot_policy, plot_value

__all__ = ["plot_episode", "plot_model", "plot_policy", "plot_value"]

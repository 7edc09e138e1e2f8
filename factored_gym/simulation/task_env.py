"""The base of the built-in tasks' envs."""

from collections.abc import Callable
from typing import Any

from factored_gym.model import FactoredMDP
from factored_gym.simulation.env import FactoredEnv
from factored_gym.simulation.vector_env import FactoredVectorEnv
from factored_gym.support.checks import check_keywords


class TaskEnv(FactoredEnv):
    """An env that builds its model from `gym.make`'s keywords."""

    build_model: Callable[..., FactoredMDP]

    def __init__(self, render_mode: str | None = None, *, strict: bool = False, **settings: Any) -> None:
        build = type(self).build_model
        check_keywords(build, settings)
        super().__init__(build(**settings), render_mode, strict=strict)

    @classmethod
    def vectorize(cls, num_envs: int, max_episode_steps: int | None = None, **settings: Any) -> FactoredVectorEnv:
        """The task's vector entry point."""
        return FactoredVectorEnv(cls(**settings), num_envs, max_episode_steps)

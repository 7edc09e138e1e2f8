"""The base of the built-in tasks' envs."""

import inspect
from collections.abc import Callable
from typing import Any

import gymnasium as gym

from factored_gym.model import FactoredMDP
from factored_gym.simulation.env import FactoredEnv
from factored_gym.simulation.vector_env import FactoredVectorEnv
from factored_gym.simulation.wrappers import warn_if_cut_short
from factored_gym.support.checks import check_keywords


class TaskEnv(FactoredEnv):
    """An env that builds its model from `gym.make`'s keywords."""

    build_model: Callable[..., FactoredMDP]

    def __init__(self, render_mode: str | None = None, *, strict: bool = False, **settings: Any) -> None:
        build = type(self).build_model
        check_keywords(build, settings)
        super().__init__(build(**settings), render_mode, strict=strict)
        if self.model.horizon is not None:
            warn_if_cut_short(self.model.horizon, _limit_to_come())

    @classmethod
    def vectorize(cls, num_envs: int, max_episode_steps: int | None = None, **settings: Any) -> FactoredVectorEnv:
        """The task's vector entry point."""
        return FactoredVectorEnv(cls(**settings), num_envs, max_episode_steps)


def _limit_to_come() -> int | None:
    """The registered limit, if Gymnasium is making this env and was given no other.

    It adds the limit afterwards and never tells the env, so only its own call shows which it will be.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code not in (gym.make.__code__, gym.make_vec.__code__):
        frame = frame.f_back
    call = {} if frame is None else frame.f_locals
    if call.get("max_episode_steps", call.get("kwargs", {}).get("max_episode_steps")) is not None:
        return None
    return getattr(call.get("env_spec"), "max_episode_steps", None)

"""Finds the model behind an env."""

from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

from factored_gym.model.mdp import FactoredMDP
from factored_gym.support.errors import InputError

Env = gym.Env[Any, Any]
"""One env, under any wrappers."""

AnyEnv = gym.Env | VectorEnv
"""One env or a vector env, under any wrappers."""

ModelSource = FactoredMDP | gym.Env | VectorEnv
"""A model, or an env that has one."""


def find_model(source: object) -> FactoredMDP | None:
    """The model behind an env or a vector env, through any wrappers; None if it has none."""
    core = getattr(source, "unwrapped", None)
    model = source if isinstance(source, FactoredMDP) else getattr(core, "model", None)
    if isinstance(core, SyncVectorEnv | AsyncVectorEnv) and core.call("has_wrapper_attr", "model")[0]:
        model = core.get_attr("model")[0]
    return model if isinstance(model, FactoredMDP) else None


def model_of(env: ModelSource) -> FactoredMDP:
    """The factored model of an environment, through any wrappers.

    Args:
        env: An env or a vector env. A model is returned as it is.

    Returns:
        The model that the env simulates. Wrappers and the env's time limit are not part of it.

    Raises:
        InputError: If the env has no factored model.

    Example:
        >>> fg.model_of(gym.make("factored_gym/SysAdminRing-v0", n_machines=30)).n_states == 2**30
        True
    """
    model = find_model(env)
    if model is not None:
        return model
    if isinstance(env, str):
        raise InputError(f"expected an env or a model, got the text {env!r}; use gym.make or fg.load_model")
    raise InputError(
        f"{env} has no factored model. Use a factored_gym task or fg.FactoredEnv(model); for an env with "
        "a transition table P, build the model with fg.from_gymnasium(env, discount=...)"
    )

"""What the wrappers around an env do to it."""

import warnings
from collections.abc import Iterator
from typing import Any

import gymnasium as gym
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv, VectorObservationWrapper, VectorWrapper
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

from factored_gym.model import AnyEnv, FactoredMDP
from factored_gym.model.lookup import attribute_of_copies
from factored_gym.simulation.env import FactoredEnv
from factored_gym.simulation.vector_env import FactoredVectorEnv
from factored_gym.support.errors import ModelWarning
from factored_gym.support.warning_site import callers_level

PLAIN_WRAPPERS = (TimeLimit, OrderEnforcing, PassiveEnvChecker)
"""Those that `gym.make` adds. They change no observation, action or reward."""


def layers(env: object) -> Iterator[Any]:
    """The wrappers from the outermost in, and then the env or vector env that they wrap."""
    while isinstance(env, gym.Wrapper | VectorWrapper):
        yield env
        env = env.env
    yield env


def time_limits(env: object) -> list[int | None]:
    """The time limit of each copy that Gymnasium steps by itself, or else the one limit; None where there is none."""
    *wrappers, core = layers(env)
    if isinstance(core, SyncVectorEnv):
        return [time_limit(copy) for copy in core.envs]
    # Gymnasium shows a TimeLimit's steps in public only for an env with a spec.
    if isinstance(core, AsyncVectorEnv):
        return attribute_of_copies(core, "_max_episode_steps")
    if isinstance(core, VectorEnv):
        return [getattr(core, "max_episode_steps", None)]
    limits = [layer._max_episode_steps for layer in wrappers if isinstance(layer, TimeLimit)]  # noqa: SLF001
    return [min(limits, default=None)]


def time_limit(env: object) -> int | None:
    """The most steps that the env's wrappers allow an episode, in any copy; None if some episode has no limit."""
    limits = time_limits(env)
    return max(filter(None, limits)) if all(limits) else None


def registered_limit(env: object) -> int | None:
    """The time limit under which the env's id is registered, if it has one."""
    spec = getattr(getattr(env, "unwrapped", None), "spec", None)
    return gym.registry[spec.id].max_episode_steps if spec and spec.id in gym.registry else None


def warn_if_cut_short(horizon: int | None, limit: int | None) -> None:
    """`limit` is a registered one, which Gymnasium applies whatever the model's horizon is."""
    if horizon and limit and limit < horizon:
        warnings.warn(
            f"the env's registered time limit cuts episodes after {limit:,} steps, before the horizon of {horizon:,} "
            f"that plans are made for. Make it with max_episode_steps={horizon}",
            ModelWarning,
            stacklevel=callers_level(),
        )


def single_spaces(env: AnyEnv) -> tuple[gym.Space[Any], gym.Space[Any]]:
    """The observation space and the action space of one copy."""
    if isinstance(env, VectorEnv):
        return env.single_observation_space, env.single_action_space
    return env.observation_space, env.action_space


def observation_wrappers(env: AnyEnv) -> list[str]:
    """The names of the wrappers that change observations. For copies in other processes, of all their wrappers."""
    *wrappers, core = layers(env)
    names = [
        type(layer).__name__
        for layer in wrappers
        if isinstance(layer, gym.ObservationWrapper | VectorObservationWrapper)
        or single_spaces(layer)[0] != single_spaces(layer.env)[0]
    ]
    if isinstance(core, SyncVectorEnv):
        names += [name for copy in core.envs for name in observation_wrappers(copy)]
    elif isinstance(core, AsyncVectorEnv):
        names += core.call("__str__")
    return list(dict.fromkeys(names))


def plain_model(env: object) -> FactoredMDP | None:
    """The env's model, if the env and its wrappers do nothing but simulate it."""
    if type(env) is FactoredVectorEnv:
        return None if env.strict else env.model
    while isinstance(env, gym.Wrapper) and type(env) in PLAIN_WRAPPERS:
        env = env.env
    if not isinstance(env, FactoredEnv) or env.strict:
        return None
    methods = ("step", "reset")
    is_unchanged = all(getattr(getattr(env, name), "__func__", None) is getattr(FactoredEnv, name) for name in methods)
    return env.model if is_unchanged else None

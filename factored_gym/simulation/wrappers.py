"""What the wrappers around an env do to it."""

import gymnasium as gym
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

from factored_gym.model import FactoredMDP
from factored_gym.simulation.env import FactoredEnv
from factored_gym.simulation.vector_env import FactoredVectorEnv

PLAIN_WRAPPERS = (TimeLimit, OrderEnforcing, PassiveEnvChecker)
"""Those that `gym.make` adds. They change no observation, action or reward."""


def time_limit(env: object) -> int | None:
    """The tightest limit that the env or one of its wrappers declares."""
    limits = []
    while env is not None:
        if isinstance(env, TimeLimit):
            limits.append(env._max_episode_steps)  # noqa: SLF001  (Gymnasium shows it only for an env with a spec)
        elif isinstance(env, FactoredVectorEnv):
            limits.append(env.max_episode_steps or 0)
        elif isinstance(env, gym.vector.SyncVectorEnv):
            limits.append(time_limit(env.envs[0]) or 0)
        elif isinstance(env, gym.vector.AsyncVectorEnv):
            limits.append(getattr(env.get_attr("spec")[0], "max_episode_steps", 0) or 0)
        env = env.env if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper) else None
    return min(filter(None, limits), default=None)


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

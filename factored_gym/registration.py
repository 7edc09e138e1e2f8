"""Puts the built-in tasks, and users' models, into Gymnasium's registry."""

from typing import TYPE_CHECKING, Any

import gymnasium as gym

from factored_gym.support.checks import check_integer, unknown
from factored_gym.support.errors import InputError

if TYPE_CHECKING:
    from factored_gym.model import ModelSource

NAMESPACE = "factored_gym"

# name: (module in envs, class, time limit)
TASKS = {
    "SysAdmin-v0": ("sysadmin", "SysAdminEnv", 200),
    "SysAdminRing-v0": ("sysadmin", "SysAdminRingEnv", 200),
    "SysAdminStar-v0": ("sysadmin", "SysAdminStarEnv", 200),
    "Highway-v0": ("highway", "HighwayEnv", 200),
    "Intersections-v0": ("intersections", "IntersectionsEnv", 200),
    "CoffeeRobot-v0": ("coffee_robot", "CoffeeRobotEnv", 200),
}


def register_tasks() -> None:
    """Register those of the built-in tasks that are not yet."""
    for name, (module, env_class, time_limit) in TASKS.items():
        if f"{NAMESPACE}/{name}" not in gym.registry:
            gym.register(
                f"{NAMESPACE}/{name}",
                entry_point=f"factored_gym.envs.{module}:{env_class}",
                vector_entry_point=f"factored_gym.envs.{module}:{env_class.removesuffix('Env')}VectorEnv",
                max_episode_steps=time_limit,
            )


def register(env_id: str, model: "ModelSource", max_episode_steps: int | None = None) -> None:
    """Make a model of your own available to `gym.make` and `gym.make_vec`.

    Args:
        env_id: Such as "my/Pump-v0".
        model: A model, or an env that has one.
        max_episode_steps: A time limit. Without one, episodes end only where the model says so.

    Raises:
        InputError: If there is no model.
    """
    from factored_gym.model import model_of  # here, so that importing the package stays quick

    gym.register(
        env_id,
        entry_point="factored_gym.simulation.env:FactoredEnv",
        vector_entry_point="factored_gym.simulation.vector_env:FactoredVectorEnv",
        max_episode_steps=max_episode_steps,
        kwargs={"model": model_of(model)},
    )


def full_id(env_id: str) -> str:
    """The registered id that a name stands for: the namespace, and a built-in task's version, may be left out."""
    for candidate in (
        f"{NAMESPACE}/{env_id}",
        env_id,
        f"{NAMESPACE}/{env_id.removeprefix(f'{NAMESPACE}/')}-v0",
    ):
        if candidate in gym.registry or (":" in candidate and candidate == env_id):
            return candidate
    raise InputError(unknown("env", env_id, TASKS))


def make_env(env_id: str, /, **settings: Any) -> gym.Env[Any, Any]:
    """`gym.make`, with a user's mistakes as InputError."""
    if settings.get("max_episode_steps") not in (None, -1):
        check_integer("max_episode_steps", settings["max_episode_steps"])
    try:
        return gym.make(full_id(env_id), **settings)
    except InputError:
        raise
    except (TypeError, ValueError, LookupError, ImportError, AssertionError) as error:
        raise InputError(f"cannot make {env_id}: {type(error).__name__}: {error}") from error

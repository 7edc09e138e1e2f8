"""Puts the built-in tasks, and users' models, into Gymnasium's registry."""

from typing import TYPE_CHECKING

import gymnasium as gym

if TYPE_CHECKING:
    from factored_gym.model import FactoredMDP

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
    for name, (module, env_class, time_limit) in TASKS.items():
        if f"{NAMESPACE}/{name}" not in gym.registry:
            gym.register(
                f"{NAMESPACE}/{name}",
                entry_point=f"factored_gym.envs.{module}:{env_class}",
                vector_entry_point=f"factored_gym.envs.{module}:{env_class.removesuffix('Env')}VectorEnv",
                max_episode_steps=time_limit,
            )


def register(env_id: str, model: "FactoredMDP", max_episode_steps: int | None = None) -> None:
    """Make a model of your own available to `gym.make` and `gym.make_vec` under `env_id`."""
    from factored_gym.model import model_of

    gym.register(
        env_id,
        entry_point="factored_gym.env:FactoredEnv",
        vector_entry_point="factored_gym.vector_env:FactoredVectorEnv",
        max_episode_steps=max_episode_steps,
        kwargs={"model": model_of(model)},
    )

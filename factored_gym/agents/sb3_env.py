"""Our batched simulator behind Stable-Baselines3's VecEnv interface. Importing this imports torch."""

import copy
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from stable_baselines3.common.vec_env import DummyVecEnv, VecEnv, VecEnvWrapper

from factored_gym.model import FactoredMDP
from factored_gym.simulation import effective_horizon, plain_model, time_limit
from factored_gym.simulation.vector_env import FactoredVectorEnv


def vectorize(env: Any, n_envs: int) -> Any:
    """Batched if the env's wrappers only set a time limit; otherwise copies of it, stepped in turn."""
    model = env if isinstance(env, FactoredMDP) else plain_model(env)
    if model is None:
        return DummyVecEnv([lambda: copy.deepcopy(env)] * n_envs)
    limit = time_limit(env) or model.horizon or effective_horizon(model.discount)
    return BatchedVecEnv(FactoredVectorEnv(model, n_envs, limit))


class BatchedVecEnv(VecEnv):
    """Unlike Gymnasium's vector envs, a VecEnv resets in the very step that ends an episode."""

    def __init__(self, envs: FactoredVectorEnv) -> None:
        self._envs = envs
        super().__init__(envs.num_envs, envs.single_observation_space, envs.single_action_space)

    def reset(self) -> Any:
        observations, _ = self._envs.reset(seed=self._seeds[0])
        self._reset_seeds()
        return observations

    def step_async(self, actions: Any) -> None:
        self._actions = actions

    def step_wait(self) -> Any:
        observations, rewards, terminated, truncated, _ = self._envs.step(self._actions)
        done, infos = terminated | truncated, [dict[str, Any]() for _ in range(self.num_envs)]
        if done.any():
            for own in np.flatnonzero(done):
                infos[own] = {
                    "terminal_observation": observations[own],
                    "TimeLimit.truncated": not terminated[own],
                }
            observations, _ = self._envs.reset(options={"reset_mask": done})
        return observations, rewards.astype(np.float32), done, infos

    def close(self) -> None:
        self._envs.close()

    def get_attr(self, attr_name: str, indices: Any = None) -> list[Any]:
        return [getattr(self._envs, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: Any = None) -> None:
        setattr(self._envs, attr_name, value)

    def env_method(self, method_name: str, *args: Any, indices: Any = None, **kwargs: Any) -> list[Any]:
        raise NotImplementedError("a batched env has no single envs whose methods could be called")

    def env_is_wrapped(self, wrapper_class: Any, indices: Any = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]


class Clocked(VecEnvWrapper):
    """Adds the step to the observation and makes the horizon a true end, as it is for the planners."""

    def __init__(self, envs: Any, sizes: Sequence[int], horizon: int) -> None:
        super().__init__(envs, gym.spaces.MultiDiscrete([*sizes, horizon + 1]))
        self._horizon, self._steps = horizon, np.zeros(envs.num_envs, dtype=np.int64)

    def reset(self) -> Any:
        self._steps[:] = 0
        return np.column_stack([self.venv.reset(), self._steps])

    def step_wait(self) -> Any:
        observations, rewards, done, infos = self.venv.step_wait()
        self._steps += 1
        for own in np.flatnonzero(done):
            infos[own]["terminal_observation"] = np.append(infos[own]["terminal_observation"], self._steps[own])
            infos[own]["TimeLimit.truncated"] &= bool(self._steps[own] < self._horizon)
        self._steps[done] = 0
        return np.column_stack([observations, self._steps]), rewards, done, infos

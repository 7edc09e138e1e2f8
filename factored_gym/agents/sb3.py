"""Stable-Baselines3's PPO, A2C and DQN as agents."""

import inspect
import threading
from collections.abc import Mapping
from typing import Any

import numpy as np

from factored_gym.agents.protocol import Report, StepCounter
from factored_gym.model import model_of
from factored_gym.support.checks import check_choice, check_integer, check_keywords
from factored_gym.support.errors import InputError
from factored_gym.support.extras import import_extra

# docs/comparison.md says how these were chosen.
DEFAULTS: dict[str, dict[str, Any]] = {
    "ppo": {"n_envs": 10, "n_steps": 100, "batch_size": 250, "learning_rate": 1e-3, "gae_lambda": 0.7},
    "a2c": {"n_envs": 10, "n_steps": 5, "learning_rate": 1e-3, "gae_lambda": 0.7},
    "dqn": {
        "n_envs": 10,
        "train_freq": 1,
        "gradient_steps": 1,
        "batch_size": 256,
        "learning_rate": 2e-4,
        "learning_starts": 1000,
        "target_update_interval": 1000,
        "exploration_fraction": 0.3,
    },
}

# Stable-Baselines3 seeds and draws from the process's global generators.
_GLOBAL_GENERATORS = threading.Lock()


def make_sb3_vec_env(env: Any, n_envs: int = 8) -> Any:
    """A Stable-Baselines3 VecEnv of an env or a model, on the batched simulator where the wrappers allow."""
    import_extra("stable_baselines3", "rl")
    from factored_gym.agents.sb3_env import vectorize

    return vectorize(env, check_integer("n_envs", n_envs))


class SB3Agent:
    """Trains a Stable-Baselines3 algorithm with the model's discount, on one thread.

    Args:
        algorithm: "ppo", "a2c" or "dqn".
        **settings: Replace the defaults: `n_envs`, `normalize_reward` (on unless False), or any
            argument of the algorithm's constructor.
    """

    def __init__(self, algorithm: str, /, **settings: Any) -> None:
        check_choice("algorithm", algorithm, DEFAULTS)
        self.algorithm = algorithm
        self.settings: Mapping[str, Any] = (
            {"policy": "MlpPolicy", "normalize_reward": True} | DEFAULTS[algorithm] | settings
        )
        check_integer("n_envs", self.settings["n_envs"])
        check_choice("normalize_reward", self.settings["normalize_reward"], [True, False])
        check_keywords(self._algorithm(), self._arguments())
        parameters = inspect.signature(self._algorithm()).parameters
        for name, value in self._arguments().items():
            if name in ("env", "seed"):
                raise InputError(f"{name} cannot be set for {algorithm}: the comparison gives it")
            if isinstance(value, str) and isinstance(parameters[name].default, int | float):
                raise InputError(f"{algorithm}'s {name} cannot be text, got {value!r}")

    def warm_up(self) -> None:
        """Loads what torch loads on first use, which takes seconds that are not the algorithm's."""
        self._algorithm()
        import torch

        torch.optim.Adam([torch.zeros(1, requires_grad=True)])

    def fit(self, env: Any, steps: int, seed: int, report: Report) -> Any:
        import torch
        from stable_baselines3.common.logger import Logger
        from stable_baselines3.common.vec_env import VecNormalize

        from factored_gym.agents.sb3_env import Clocked

        model = model_of(env)
        envs = make_sb3_vec_env(env.env if isinstance(env, StepCounter) else env, self.settings["n_envs"])
        arguments = {"gamma": model.discount, "device": "cpu"} | self._arguments() | {"seed": seed}
        if model.horizon is not None:
            envs = Clocked(envs, model.sizes, model.horizon)
        if self.settings["normalize_reward"]:
            envs = VecNormalize(envs, norm_obs=False, clip_reward=np.inf, gamma=arguments["gamma"])
        if self.algorithm == "dqn":
            arguments.setdefault("buffer_size", min(steps + envs.num_envs, 1_000_000))
        with _GLOBAL_GENERATORS:
            threads = torch.get_num_threads()
            torch.set_num_threads(1)
            try:
                learner = self._algorithm()(env=envs, **arguments)
                learner.set_logger(Logger(None, []))  # the default leaves a folder behind
                policy = _Trained(learner, clocked=model.horizon is not None)

                def on_step(*_: Any) -> bool:
                    # Past the budget, the rollout under way is dropped before anything is learned from it.
                    if learner.num_timesteps < steps:
                        report(learner.num_timesteps, policy)
                    return bool(learner.num_timesteps <= steps)

                learner.learn(steps, callback=on_step)
                report(min(learner.num_timesteps, steps), policy)
            finally:
                torch.set_num_threads(threads)
        return policy

    def __repr__(self) -> str:
        return f"SB3Agent({self.algorithm!r}, {', '.join(f'{key}={value!r}' for key, value in self.settings.items())})"

    def _algorithm(self) -> Any:
        return getattr(import_extra("stable_baselines3", "rl"), self.algorithm.upper())

    def _arguments(self) -> dict[str, Any]:
        return {key: value for key, value in self.settings.items() if key not in ("n_envs", "normalize_reward")}


class _Trained:
    batched = True

    def __init__(self, learner: Any, *, clocked: bool) -> None:
        self.learner, self._clocked = learner, clocked

    def __call__(self, observation: Any, t: int = 0) -> Any:
        if self._clocked:
            observation = np.concatenate([observation, np.full((*np.shape(observation)[:-1], 1), t)], axis=-1)
        return self.learner.predict(observation, deterministic=True)[0]

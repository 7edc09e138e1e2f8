"""A Gymnasium environment over any factored model."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import gymnasium as gym
import numpy as np

from factored_gym.arrays import Ints
from factored_gym.checks import check_choice, check_keywords
from factored_gym.errors import InputError
from factored_gym.model import FactoredMDP, model_of
from factored_gym.observations import check_action, check_observation
from factored_gym.policies import MyopicPolicy, Policy, RandomPolicy

if TYPE_CHECKING:
    from factored_gym.vector_env import FactoredVectorEnv


class FactoredEnv(gym.Env[Ints, Any]):
    """Steps through a `FactoredMDP`.

    Observations are `MultiDiscrete`, in the order of the model's variables; actions are `Discrete`.
    An episode is `terminated` in a terminal state and `truncated` at the model's horizon.
    `reset(options={"state": ...})` starts from an observation, or from a state given by names.

    If the model has preconditions, `info["action_mask"]` marks the legal actions. An illegal action
    is replaced by the first legal one and `info["illegal_action"]` is set, so agents that ignore
    masks still run and gain nothing by it. With `strict=True` it is an error.
    """

    metadata: dict[str, Any] = {"render_modes": ["ansi", "rgb_array"], "render_fps": 4}  # noqa: RUF012

    def __init__(self, model: FactoredMDP, render_mode: str | None = None, *, strict: bool = False) -> None:
        if not isinstance(model, FactoredMDP):
            raise InputError(f"expected a FactoredMDP, got {model!r}; fg.load_model reads one from a file")
        check_choice("render_mode", render_mode, [None, *self.metadata["render_modes"]])
        self.model, self.render_mode, self.strict = model, render_mode, strict
        self.observation_space = gym.spaces.MultiDiscrete(list(model.sizes))
        self.action_space = gym.spaces.Discrete(model.n_actions)
        self._state: Ints | None = None
        self._last_action: int | None = None
        self._steps, self._ended = 0, False

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Ints, dict[str, Any]]:
        super().reset(seed=seed)
        simulator = self.model._simulator
        drawn, chosen = (
            simulator.reset(self.np_random.random(simulator.n_variables)),
            chosen_start(self.model, options),
        )
        self._state = drawn if chosen is None else chosen
        self._steps, self._last_action, self._ended = 0, None, bool(simulator.terminal(self._state))
        return self._state.copy(), {"action_mask": self._mask()} if simulator.has_preconditions else {}

    def step(self, action: Any) -> tuple[Ints, float, bool, bool, dict[str, Any]]:
        state, simulator = self._current("step"), self.model._simulator
        action = check_action(self.model, action)
        info: dict[str, Any] = {}
        if simulator.has_preconditions:
            legal = simulator.legal(state)
            info["illegal_action"] = not legal[action]
            if not legal[action]:
                if self.strict:
                    raise InputError(f"action {self.model.actions[action]!r} is illegal in {self.model.decode(state)}")
                action = int(legal.argmax())
        uniforms, reward = self.np_random.random(simulator.n_variables), 0.0
        if not self._ended:
            state, reward = simulator.step_one(state, action, uniforms)
            self._ended = simulator.has_terminals and bool(simulator.terminal(state))
        self._state, self._last_action = state, action
        self._steps += 1
        if simulator.has_preconditions:
            info["action_mask"] = self._mask()
        truncated = self.model.horizon is not None and self._steps >= self.model.horizon
        return state.copy(), reward, self._ended, truncated, info

    def render(self) -> Any:
        if self.render_mode is None:
            gym.logger.warn("render() needs a render_mode: gym.make(..., render_mode='rgb_array')")
            return None
        return self._frame(self._current("render"), self._last_action, self._steps)

    def action_masks(self) -> Any:
        """Which actions are legal now, under the name that masked-policy libraries look for."""
        return self.model._simulator.legal(self._current("action_masks"))

    def heuristic_policy(self) -> Policy:
        """A hand-written baseline. The built-in tasks have one; a subclass may add its own."""
        raise InputError("this env has no heuristic policy; only the built-in tasks come with one")

    def _frame(self, state: Ints, action: int | None, step: int) -> Any:
        caption = f"step {step}" + ("" if action is None else f", after {self.model.actions[action]}")
        if self.render_mode == "ansi":
            return f"{caption}\n{self._text(state)}\n"
        return self._picture(state, action).finish(caption)

    def _text(self, state: Ints) -> str:
        return "\n".join(f"{name}: {value}" for name, value in self.model.decode(state).items())

    def _picture(self, state: Ints, action: int | None) -> Any:
        from factored_gym.canvas import draw_variables

        return draw_variables(self.model, state)

    def _current(self, caller: str) -> Ints:
        if self._state is None:
            raise gym.error.ResetNeeded(f"call env.reset() before env.{caller}()")
        return self._state

    def _mask(self) -> Any:
        return self.action_masks().astype(np.int8)  # the type that Discrete.sample(mask=...) wants


class TaskEnv(FactoredEnv):
    """An env that builds its own model from `gym.make`'s keywords."""

    build_model: Callable[..., FactoredMDP]

    def __init__(self, render_mode: str | None = None, *, strict: bool = False, **settings: Any) -> None:
        build = type(self).build_model
        check_keywords(build, settings)
        super().__init__(build(**settings), render_mode, strict=strict)

    @classmethod
    def vectorize(cls, num_envs: int, max_episode_steps: int | None = None, **settings: Any) -> "FactoredVectorEnv":
        """The task's vector entry point."""
        from factored_gym.vector_env import FactoredVectorEnv

        return FactoredVectorEnv(cls(**settings), num_envs, max_episode_steps)


def heuristic_policy(env: Any) -> Policy:
    """The hand-written baseline of a built-in task, through any wrappers."""
    task = getattr(env, "unwrapped", None)
    if not isinstance(task, FactoredEnv):
        raise InputError(f"{model_of(env)} has no heuristic policy; pass the env of a built-in task")
    return task.heuristic_policy()


def has_heuristic(env: Any) -> bool:
    task = getattr(env, "unwrapped", None)
    return isinstance(task, FactoredEnv) and type(task).heuristic_policy is not FactoredEnv.heuristic_policy


def baselines(env: Any) -> dict[str, Callable[[Any], Policy]]:
    """The builders of those `BASELINES` that this env has."""
    return {name: build for name, build in BASELINES.items() if name != "heuristic" or has_heuristic(env)}


BASELINES: dict[str, Callable[[Any], Policy]] = {
    "heuristic": heuristic_policy,
    "myopic": MyopicPolicy,
    "random": RandomPolicy,
}


def chosen_start(model: FactoredMDP, options: dict[str, Any] | None) -> Ints | None:
    """The state that `reset`'s options ask for, if any."""
    for key in options or {}:
        check_choice("reset option", key, ["state"])
    state = (options or {}).get("state")
    if state is None:
        return None
    return model.encode(state) if isinstance(state, dict) else check_observation(model, state).copy()

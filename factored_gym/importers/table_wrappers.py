"""Finds an env's transition table, and checks that no wrapper makes the env play otherwise."""

import copy
import inspect
import math
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import SupportsFloat, TypeGuard

import gymnasium as gym
import numpy as np
from gymnasium import wrappers

from factored_gym.model import Env
from factored_gym.support.arrays import Floats
from factored_gym.support.errors import InputError, ModelError

Outcome = tuple[float, int, float, bool]
"""A probability, a next state, a reward, and whether the episode ends."""
Table = Mapping[int, Mapping[int, Sequence[Outcome]]]

_ONLOOKERS = (
    wrappers.TimeLimit,
    wrappers.OrderEnforcing,
    wrappers.PassiveEnvChecker,
    wrappers.Autoreset,
    wrappers.RecordEpisodeStatistics,
    wrappers.RecordVideo,
    wrappers.RenderCollection,
    wrappers.HumanRendering,
)
# Enough to meet a change that happens often, in a few hundredths of a second.
_TRIAL_STEPS, _TRIAL_EPISODE_STEPS = 2000, 200


@dataclass(frozen=True)
class TableSource:
    """The outermost layer of an env that has a table `P`, and the wrappers around that layer, innermost first."""

    owner: Env
    wrappers: list[gym.Wrapper]

    @classmethod
    def of(cls, env: Env) -> "TableSource":
        """Raises InputError if there is no table."""
        layers = layers_of(env) if isinstance(env, gym.Env) else []
        for depth, layer in enumerate(layers):
            if declares(layer, "P"):
                return cls(layer, [outer for outer in reversed(layers[:depth]) if isinstance(outer, gym.Wrapper)])
        hint = "; pass one copy of the env" if isinstance(env, gym.vector.VectorEnv) else ""
        raise InputError(f"{env!r} has no transition table P, so it has no model to import{hint}")

    @property
    def table(self) -> Table:
        """`P[state][action]`."""
        return getattr(self.owner, "P")  # noqa: B009  (no type of env declares it)

    @property
    def reward_functions(self) -> list[Callable[[SupportsFloat], SupportsFloat]]:
        """What Gymnasium's `TransformReward` and `ClipReward` do to a reward, in the order in which they do it."""
        return [layer.reward for layer in self.wrappers if _is_reward_function(layer)]

    def paid(self, reward: float) -> float:
        """A reward of the table, as those wrappers pass it on."""
        for function in self.reward_functions:
            reward = float(function(reward))
        return reward


def layers_of(env: Env) -> list[Env]:
    """The env's wrappers from the outside in, and then the env itself."""
    return [env, *layers_of(env.env)] if isinstance(env, gym.Wrapper) else [env]


def declares(layer: Env, attribute: str) -> bool:
    """Whether the layer has this attribute itself. Some wrappers pass unknown names on to their env."""
    return inspect.getattr_static(layer, attribute, None) is not None


def check_wrappers(source: TableSource, start: Floats | None) -> None:
    """Refuse an env that is seen to depart from its table, and warn of one that might.

    Args:
        source: The table.
        start: The distribution that `reset` is held to, if any.
    """
    suspects: list[Env] = [layer for layer in source.wrappers if _may_interfere(layer)]
    if _overrides_a_toy_task(source.owner):
        suspects.append(source.owner)
    if not suspects:
        return
    names = " and ".join(type(layer).__name__ for layer in suspects)
    departure = _find_departure(source, start)
    if departure:
        raise ModelError(
            f"with {names}, the env does not play as its table P says: {departure}. Give the outermost wrapper a P "
            "that describes it, or import the env under the wrappers, env.unwrapped. A reward that is a function of "
            "the table's can be written with gymnasium.wrappers.TransformReward"
        )
    warnings.warn(
        f"the model follows the table P, and leaves out whatever {names} may change in observations, actions, "
        "rewards or endings. To do so on purpose, import env.unwrapped",
        stacklevel=3,
    )


def _is_reward_function(layer: Env) -> TypeGuard[gym.RewardWrapper]:
    return type(layer) in (wrappers.TransformReward, wrappers.ClipReward)


def _is_onlooker(layer: Env) -> bool:
    kind = type(layer)
    return kind in _ONLOOKERS or (kind.__module__, kind.__name__) == ("stable_baselines3.common.monitor", "Monitor")


def _may_interfere(layer: gym.Wrapper) -> bool:
    is_overridden = type(layer).step is not gym.Wrapper.step or type(layer).reset is not gym.Wrapper.reset
    return is_overridden and not _is_onlooker(layer) and not _is_reward_function(layer)


def _overrides_a_toy_task(owner: Env) -> bool:
    """A subclass that has its own `step` may or may not have brought the table that it inherits up to date."""
    toy_tasks = [kind for kind in type(owner).__mro__ if kind.__module__.startswith("gymnasium.envs.toy_text.")]
    return bool(toy_tasks) and type(owner).step is not toy_tasks[0].step  # type: ignore[attr-defined]


def _find_departure(source: TableSource, start: Floats | None) -> str | None:
    """Plays a copy of the env at random. None means only that nothing was found."""
    try:
        env = _quiet_copy(source)
    except Exception:  # a wrapper may hold a file or a connection
        return None
    if env.action_space != source.owner.action_space:
        return f"it takes the actions {env.action_space}, not {source.owner.action_space}"
    changed = _changed_reward(env, source)
    if changed or env.observation_space != source.owner.observation_space:
        return changed  # other observations cannot be looked up in the table
    random, steps, has_ended = np.random.default_rng(0), 0, True
    for _ in range(_TRIAL_STEPS):
        if has_ended:
            state, steps = int(env.reset(seed=int(random.integers(2**31)))[0]), 0
            if start is not None and not start[state] > 0:
                return f"it started in state {state}, which initial_state_distrib rules out (or pass start=)"
        action = int(random.integers(len(source.table[state])))
        following, reward, terminated, truncated, _ = env.step(action)
        if not any(
            chance > 0
            and (listed, bool(ends)) == (following, bool(terminated))
            and math.isclose(source.paid(pay), float(reward), rel_tol=1e-6)
            for chance, listed, pay, ends in source.table[state][action]
        ):
            ending = ", and ended the episode" if terminated else ""
            return f"action {action} in state {state} led to state {following} with reward {float(reward):g}{ending}"
        state, steps = int(following), steps + 1
        has_ended = terminated or truncated or steps == _TRIAL_EPISODE_STEPS
    return None


def _changed_reward(env: Env, source: TableSource) -> str | None:
    """Random play seldom earns the reward of a goal, so a wrapper of rewards is asked about each one."""
    states, actions = range(len(source.table)), range(len(source.table[0]))
    rewards = {outcome[2] for state in states for action in actions for outcome in source.table[state][action]}
    for layer in layers_of(env):
        if declares(layer, "P"):
            break
        if isinstance(layer, gym.RewardWrapper) and not _is_reward_function(layer):
            layer.reset(seed=0)
            for reward in sorted(rewards):
                if (changed := float(layer.reward(reward))) != reward:
                    return f"it turns the reward {reward:g} into {changed:g}"
    return None


def _quiet_copy(source: TableSource) -> Env:
    """A copy that shares the table, and lacks the wrappers that record or draw."""
    copies: dict[int, object] = {id(source.table): source.table}
    for layer in reversed(layers_of(source.wrappers[-1] if source.wrappers else source.owner)):
        if isinstance(layer, gym.Wrapper) and _is_onlooker(layer):
            copies[id(layer)] = copies[id(layer.env)]
        else:
            env = copy.deepcopy(layer, copies)
    env.unwrapped.render_mode = None
    return env

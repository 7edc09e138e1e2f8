"""What an env tells beside observations and rewards: action masks, and illegal actions."""

from collections.abc import Callable
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

from factored_gym.model import AnyEnv
from factored_gym.model.spaces import Spaces
from factored_gym.simulation.wrappers import layers, single_spaces
from factored_gym.support.arrays import Bools
from factored_gym.support.errors import InputError

Info = dict[str, Any] | list[dict[str, Any]]
"""An env's info. A vector env's holds arrays, or is a list under `DictInfoToList`."""


class MaskReader:
    """Reads an env's masks from `action_masks()`, as sb3-contrib does, or from `info["action_mask"]`.

    A wrapper's `action_masks()` comes first. The info comes next, because the wrappers have had their say in it.
    """

    def __init__(self, env: AnyEnv, joint: Spaces | None) -> None:
        self._env = env
        self._method, self._method_comes_first = _mask_method(env)
        self._copies = (env.num_envs,) if isinstance(env, VectorEnv) else ()
        actions = single_spaces(env)[1]
        self._is_discrete = isinstance(actions, gym.spaces.Discrete)
        self._shape = (*self._copies, sum(joint.action_sizes)) if joint else None
        if isinstance(actions, gym.spaces.Discrete):
            self._shape = (*self._copies, int(actions.n))

    def read(self, *infos: Any) -> Bools | None:
        """Shape (actions,), or (copies, actions). `infos` are the last step's, and that of a reset that followed it."""
        masks = None if self._method_comes_first else self._from_infos(infos)
        if masks is None and self._method is not None:
            masks = self._method()
        if masks is None:
            return None if self._shape is None else np.ones(self._shape, dtype=bool)
        if not self._is_discrete and isinstance(masks, tuple) and not self._copies:
            masks = np.concatenate(masks)  # Gymnasium has a mask for each part of an action; sb3-contrib joins them
        masks = np.asarray(masks).astype(bool)
        if self._shape not in (None, masks.shape):
            raise InputError(
                f"{self._env} gives action masks of shape {masks.shape}, but its actions need {self._shape}; "
                "a wrapper that changes the actions must have its own action_masks()"
            )
        return masks

    def _from_infos(self, infos: tuple[Any, ...]) -> Any:
        if not self._copies:
            return infos[-1].get("action_mask")
        masks = {copy: mask for info in infos for copy, mask in by_copy(info, "action_mask").items()}
        if not masks:
            return None
        everything = np.ones(np.shape(next(iter(masks.values()))), dtype=bool)
        return [np.asarray(masks.get(copy, everything)) for copy in range(self._copies[0])]


def count_illegal(info: Info, counted: Bools) -> int:
    """How many of a vector env's counted copies had their action replaced in this step."""
    if isinstance(info, dict) and "final_info" not in info:
        return int(np.count_nonzero(np.asarray(info.get("illegal_action", False), dtype=bool) & counted))
    flags = by_copy(info, "illegal_action")
    # With same-step autoreset, the info of an episode's last step has moved to "final_info".
    if isinstance(info, dict):
        flags |= by_copy(info["final_info"], "illegal_action")
    else:
        flags |= by_copy([entry.get("final_info") for entry in info], "illegal_action")
    return sum(bool(flag) for copy, flag in flags.items() if counted[copy])


def by_copy(info: Any, key: str) -> dict[int, Any]:
    """A vector env's entries under a key, for the copies that have one."""
    if not isinstance(info, dict):
        return {copy: entry[key] for copy, entry in enumerate(info) if entry and key in entry}
    present = info.get(f"_{key}")
    return {copy: value for copy, value in enumerate(info.get(key, ())) if present is None or present[copy]}


def _mask_method(env: AnyEnv) -> tuple[Callable[[], Any] | None, bool]:
    """The outermost `action_masks`, if any, and whether it may be a wrapper's."""
    for layer in layers(env):
        if callable(getattr(layer, "action_masks", None)):
            return layer.action_masks, layer is not env.unwrapped
    core = env.unwrapped
    if not (isinstance(core, SyncVectorEnv | AsyncVectorEnv) and all(core.call("has_wrapper_attr", "action_masks"))):
        return None, False
    in_a_wrapper = isinstance(core, AsyncVectorEnv) or any(_mask_method(copy)[1] for copy in core.envs)
    return lambda: core.call("action_masks"), in_a_wrapper

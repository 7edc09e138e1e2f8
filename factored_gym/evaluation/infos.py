"""What an env tells beside observations and rewards: action masks, and illegal actions."""

from collections.abc import Callable, Mapping
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Dict, Discrete, MultiBinary, MultiDiscrete, Tuple
from gymnasium.vector import AsyncVectorEnv, SyncVectorEnv, VectorEnv

from factored_gym.model import AnyEnv
from factored_gym.model.spaces import Spaces
from factored_gym.simulation.wrappers import layers, single_spaces
from factored_gym.support.arrays import Bools, Ints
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
        self._actions = single_spaces(env)[1]
        self._width = _width(self._actions)
        # Other envs' masks may be laid out in a way that only their own policies know.
        self._is_checked = joint is not None or isinstance(self._actions, Discrete)

    def read(self, *infos: Any) -> Bools | None:
        """Shape (actions,), or (copies, actions). `infos` are the last step's, and that of a reset that followed it."""
        masks = None if self._method_comes_first else self._from_infos(infos)
        if masks is None and self._method is not None:
            masks = self._method()
        if masks is None:
            return None if self._width is None else np.ones((*self._copies, self._width), dtype=bool)
        if not isinstance(self._actions, Discrete):
            masks = [_joined(self._actions, mask) for mask in masks] if self._copies else _joined(self._actions, masks)
        masks, shape = np.asarray(masks).astype(bool), (*self._copies, self._width)
        if self._is_checked and masks.shape != shape:
            raise InputError(
                f"{self._env} gives action masks of shape {masks.shape}, but its actions need {shape}; "
                "a wrapper that changes the actions must have its own action_masks()"
            )
        return masks

    def _from_infos(self, infos: tuple[Any, ...]) -> Any:
        if not self._copies:
            return infos[-1].get("action_mask")
        masks = {copy: mask for info in infos for copy, mask in by_copy(info, "action_mask").items()}
        if not masks:
            return None
        if len(masks) == self._copies[0]:
            return [masks[copy] for copy in range(len(masks))]
        everything = np.ones(np.shape(_joined(self._actions, next(iter(masks.values())))), dtype=bool)
        return [masks.get(copy, everything) for copy in range(self._copies[0])]


def _width(space: gym.Space[Any]) -> int | None:
    """The length of a mask, as sb3-contrib lays it out. None for a space that has none."""
    if isinstance(space, Tuple | Dict):
        widths = [_width(part) for part in (space.spaces.values() if isinstance(space, Dict) else space.spaces)]
        return None if None in widths else sum(filter(None, widths))
    if isinstance(space, MultiBinary):
        return 2 * gym.spaces.flatdim(space)
    return gym.spaces.flatdim(space) if isinstance(space, Discrete | MultiDiscrete) else None


def _joined(space: gym.Space[Any], mask: Any) -> Any:
    """Gymnasium has a mask, or None, for each part of an action; sb3-contrib has them end to end."""
    if mask is None:
        return np.ones(_width(space) or 0, dtype=bool)
    if isinstance(space, Dict) and isinstance(mask, Mapping):
        return np.concatenate([_joined(part, mask.get(name)) for name, part in space.spaces.items()])
    has_parts = isinstance(mask, tuple | list) and not all(map(np.isscalar, mask))
    if has_parts and isinstance(space, Tuple | MultiDiscrete) and len(mask) == len(space):
        return np.concatenate([_joined(space[number], part) for number, part in enumerate(mask)])
    return np.hstack(mask) if has_parts else mask


def count_illegal(info: Info, counted: Bools) -> int:
    """How many of a vector env's counted copies had their action replaced in this step."""
    if isinstance(info, dict) and "final_info" not in info:
        return int(np.count_nonzero(np.asarray(info.get("illegal_action", False), dtype=bool) & counted))
    return sum(bool(flag) for copy, flag in _of_the_step(info, "illegal_action").items() if counted[copy])


def measures_in(info: Mapping[str, Any]) -> Mapping[str, Any]:
    """What a single env's measures counted in this step. Other envs may use the key for something else."""
    counts = info.get("measures")
    return counts if isinstance(counts, Mapping) else {}


def measures_of_copies(info: Info, copies: Ints) -> Mapping[str, Any]:
    """The same for these copies of a vector env: the measures that all of them report."""
    entries = _of_the_step(info, "measures")
    rows = [measures_in({"measures": entries.get(copy)}) for copy in copies.tolist()] if entries else [{}]
    return {name: [row[name] for row in rows] for name in rows[0] if all(name in row for row in rows)}


def _of_the_step(info: Any, key: str) -> dict[int, Any]:
    """With same-step autoreset, the info of an episode's last step has moved to "final_info"."""
    final = info.get("final_info", {}) if isinstance(info, dict) else [entry.get("final_info") for entry in info]
    return by_copy(info, key) | by_copy(final, key)


def by_copy(info: Any, key: str) -> dict[int, Any]:
    """A vector env's entries under a key, for the copies that have one."""
    if not isinstance(info, dict):
        return {copy: entry[key] for copy, entry in enumerate(info) if entry and key in entry}
    present, values = info.get(f"_{key}"), info.get(key, ())
    if isinstance(values, dict):  # Gymnasium batches each entry of a dictionary by itself
        parts = {name: by_copy(values, name) for name in values if not str(name).startswith("_")}
        copies = {copy for part in parts.values() for copy in part}
        return {copy: {name: part[copy] for name, part in parts.items() if copy in part} for copy in copies}
    return {copy: value for copy, value in enumerate(values) if present is None or present[copy]}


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

"""Adds the step to observations, for learners that must know how much of a horizon is left."""

from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from factored_gym.support.errors import InputError


class Clock:
    """The step becomes one more variable of a discrete observation, a key of a dict, or a one-hot part of a vector.

    Attributes:
        space: That of the stamped observations.
        horizon: The last step that can be stamped.
    """

    def __init__(self, space: spaces.Space[Any], horizon: int) -> None:
        self._inner, self.horizon = space, horizon
        self.space: spaces.Space[Any]
        if isinstance(space, spaces.Discrete | spaces.MultiDiscrete):
            sizes = space.n if isinstance(space, spaces.Discrete) else space.nvec
            self.space = spaces.MultiDiscrete([*np.ravel(sizes), horizon + 1])
        elif isinstance(space, spaces.Box | spaces.MultiBinary):
            self.space = spaces.Box(-np.inf, np.inf, (spaces.flatdim(space) + horizon + 1,), np.float32)
        elif isinstance(space, spaces.Dict) and "step" not in space.spaces:
            self.space = spaces.Dict({**space.spaces, "step": spaces.Discrete(horizon + 1)})
        else:
            raise InputError(f"the model has a horizon, but the step cannot be added to observations of {space}")

    def stamp(self, observations: Any, steps: ArrayLike) -> Any:
        """One observation or a batch, with its step or steps."""
        if isinstance(self._inner, spaces.Dict):
            key, part = next(iter(self._inner.items()))
            return {**observations, "step": np.full(_batch_shape(observations[key], part), steps)}
        batch = _batch_shape(observations, self._inner)
        flat, column = np.reshape(observations, (*batch, -1)), np.full(batch, steps)[..., None]
        if isinstance(self.space, spaces.MultiDiscrete):
            return np.concatenate([flat - np.ravel(getattr(self._inner, "start", 0)), column], axis=-1)
        return np.concatenate([flat, column == np.arange(self.horizon + 1)], axis=-1, dtype=np.float32)


def _batch_shape(observations: ArrayLike, space: spaces.Space[Any]) -> tuple[int, ...]:
    """() for one observation, and (n,) for a batch."""
    return np.shape(observations)[: np.ndim(observations) - len(space.shape or ())]

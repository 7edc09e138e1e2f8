"""Checks observations and actions where they enter from outside."""

from typing import Any

import numpy as np

from factored_gym.arrays import Ints
from factored_gym.errors import InputError
from factored_gym.model import FactoredMDP


def check_observations(model: FactoredMDP, observations: Any) -> Ints:
    """One observation, shape (variables,), or a batch, shape (n, variables).

    A model of one variable also takes a bare number, or a flat batch of them.
    """
    array = _integers(observations, "an observation")
    sizes = model._unsigned_sizes
    if array.shape != sizes.shape:
        if len(sizes) == 1 and array.ndim <= 1:
            array = array[..., None]
        elif array.ndim != 2 or array.shape[1] != len(sizes):
            raise InputError(
                f"expected an observation of shape ({len(sizes)},) or a batch of shape (n, {len(sizes)}), "
                f"got shape {array.shape}"
            )
    # Seen as unsigned, a negative value is a huge one: one comparison checks both ends.
    outside = array.view(np.uint64) >= sizes
    if np.count_nonzero(outside):
        index = np.unravel_index(outside.argmax(), array.shape)
        row = f" in row {index[0]}" if array.ndim == 2 else ""
        raise InputError(
            f"observation out of range{row}: {model.variable_names[index[-1]]!r} is {array[index]}, "
            f"expected 0 to {model.sizes[index[-1]] - 1}"
        )
    return array


def check_observation(model: FactoredMDP, observation: Any) -> Ints:
    array = check_observations(model, observation)
    if array.ndim != 1:
        raise InputError(f"expected one observation of shape ({model.n_variables},), got shape {array.shape}")
    return array


def check_action(model: FactoredMDP, action: Any) -> int:
    if isinstance(action, int | np.integer) and not isinstance(action, bool) and 0 <= action < len(model.actions):
        return int(action)
    if isinstance(action, str) and action in model.actions:
        raise InputError(f"an action is an integer: {action!r} is action {model.actions.index(action)}")
    array = np.asarray(action) if isinstance(action, bool | np.bool_) else _integers(action, "an action")
    return int(check_actions(model, array.reshape(-1) if array.size == 1 else array, 1)[0])


def check_actions(model: FactoredMDP, actions: Any, n: int) -> Ints:
    array = _integers(actions, "an action")
    if np.asarray(actions).dtype == bool:
        raise InputError(f"an action must be an integer, got {actions!r}")
    if array.shape != (n,):
        raise InputError(f"expected {'one action' if n == 1 else f'{n} actions'}, got shape {array.shape}")
    outside = array.view(np.uint64) >= model.n_actions
    if np.count_nonzero(outside):
        raise InputError(f"action {array[outside][0]} is out of range: expected 0 to {model.n_actions - 1}")
    return array


def _integers(given: Any, what: str) -> Ints:
    try:
        array = np.asarray(given)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind in "iub":
        return array.astype(np.int64, copy=False)
    if array.dtype.kind == "f" and np.all((np.abs(array) < 2.0**62) & (array == np.round(array))):
        return array.astype(np.int64)
    source = "predict() returns (action, state)" if what == "an action" else "env.reset() returns (observation, info)"
    hint = f". {source}" if isinstance(given, tuple) and len(given) == 2 else ""
    raise InputError(f"{what} must consist of integers, got {' '.join(repr(given).split())[:80]}{hint}")

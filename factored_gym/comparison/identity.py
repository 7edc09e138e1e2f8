"""Describes an env or an agent as JSON, so that a resumed comparison can tell whether it is the same one."""

import dataclasses
import hashlib
import math
import types
from collections.abc import Mapping
from functools import partial
from typing import Any

import gymnasium as gym
import numpy as np

from factored_gym.evaluation import time_limit
from factored_gym.model import FactoredMDP, model_of
from factored_gym.planners.basis import Basis
from factored_gym.planners.plan import GreedyPolicy

_DEEPEST = 8


def describe_env(env: Any) -> dict[str, Any]:
    wrappers, layer = [], env
    while isinstance(layer, gym.Wrapper):
        if not isinstance(layer, gym.wrappers.TimeLimit | gym.wrappers.OrderEnforcing | gym.wrappers.PassiveEnvChecker):
            wrappers.append(
                {"type": type(layer).__name__, "arguments": describe(getattr(layer, "_saved_kwargs", None))}
            )
        layer = layer.env
    spec, model = layer.spec, model_of(env)
    return {
        "name": spec.id if spec else model.name or "model",
        "arguments": describe(spec.kwargs) if spec else {},
        "model": describe(model),
        "time_limit": time_limit(env),
        "wrappers": wrappers,
    }


def describe(thing: Any, depth: int = 0) -> Any:
    """Settings as they are; tables, networks and code as digests; other objects by their public attributes."""
    inner = partial(describe, depth=depth + 1)
    if isinstance(thing, np.generic):
        thing = thing.item()
    if thing is None or isinstance(thing, str | int | float):
        return str(thing) if isinstance(thing, float) and not math.isfinite(thing) else thing
    kind = type(thing).__qualname__
    if depth > _DEEPEST:
        return kind
    if isinstance(thing, type):
        return thing.__qualname__
    if isinstance(thing, np.ndarray):
        return _digest(thing.tolist() if thing.dtype == object else thing.tobytes())
    if isinstance(thing, FactoredMDP):
        return f"{thing} {_digest(thing._fingerprint, [row.tolist() for row in thing.start.values()])}"
    if isinstance(thing, GreedyPolicy):
        return {"type": kind, "weights": inner(thing._function.weights)}
    if isinstance(thing, Basis):
        return _digest(thing._conjunctions, inner(thing._functions))
    if isinstance(thing, Mapping):
        return {str(key): inner(value) for key, value in thing.items()}
    if isinstance(thing, list | tuple):
        return [inner(item) for item in thing]
    if isinstance(thing, set | frozenset):
        return sorted(str(inner(item)) for item in thing)
    if isinstance(thing, types.CodeType):
        return _digest(thing.co_code, thing.co_names, inner(thing.co_consts))
    if isinstance(thing, types.FunctionType):
        held = [cell.cell_contents for cell in thing.__closure__ or ()]
        return f"{thing.__qualname__} {_digest(inner([thing.__code__, thing.__defaults__, held]))}"
    if isinstance(thing, types.MethodType):
        return inner([thing.__name__, thing.__self__])
    if isinstance(thing, partial):
        return inner([thing.func, thing.args, thing.keywords])
    if callable(getattr(thing, "state_dict", None)) and hasattr(thing, "parameters"):  # a torch network
        return {
            "type": kind,
            "weights": _digest(*(own.detach().cpu().numpy().tobytes() for own in thing.parameters())),
        }
    names = (
        [own.name for own in dataclasses.fields(thing)]
        if dataclasses.is_dataclass(thing)
        else getattr(thing, "__dict__", ())
    )
    return {"type": kind} | {name: inner(getattr(thing, name)) for name in names if not name.startswith("_")}


def _digest(*parts: Any) -> str:
    return hashlib.sha256(
        b"".join(part if isinstance(part, bytes) else repr(part).encode() for part in parts)
    ).hexdigest()[:16]

"""Gives every kind of policy one calling convention."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from factored_gym.episodes import Actor
from factored_gym.errors import InputError
from factored_gym.model import FactoredMDP
from factored_gym.policies import Policy, RandomPolicy, RulePolicy


def policy_of(candidate: Any) -> Any:
    """A plan stands for its policy."""
    own = getattr(candidate, "policy", None)
    return own if isinstance(own, Policy) else candidate


def takes_batches(policy: Any) -> bool:
    """Whether interleaving episodes is known to be safe: a plain function may keep state."""
    return bool(getattr(policy, "batched", is_from_baselines(policy) and "Recurrent" not in type(policy).__name__))


def is_from_baselines(policy: Any) -> bool:
    return any(kind.__module__.startswith("stable_baselines3.") for kind in type(policy).__mro__)


def as_actor(policy: Any, deterministic: bool = True) -> Actor:
    """Passes the step as `t`, and `predict`'s keywords, only to a policy that declares them."""
    if isinstance(policy, Policy):
        return policy
    if callable(getattr(policy, "predict", None)):
        return _predictor(policy.predict, deterministic)
    if getattr(policy, "__name__", None) == "predict":
        return _predictor(policy, deterministic)
    if not callable(policy):
        hint = "; call its .plan(env) first" if hasattr(policy, "plan") else ""
        raise InputError(f"a policy must be callable or have a predict method, got {policy!r}{hint}")
    if "t" in _parameters(policy):
        return lambda observation, step: policy(observation, t=step)
    return lambda observation, step: policy(observation)


def batch_actor(policy: Any, deterministic: bool = True) -> Actor:
    """An actor for batches, which calls the policy row by row if it has to."""
    act = as_actor(policy, deterministic)
    if takes_batches(policy):
        return act
    return lambda observations, step: np.array([act(row, step) for row in observations])


def check_same_model(policy: Any, model: FactoredMDP | None, *, tables: bool = True) -> None:
    """Refuse a policy that was made for another model. Without `tables`, names and sizes suffice."""
    if not isinstance(policy, Policy) or model is None or policy.model is model:
        return
    own = policy.model
    if (own.sizes, own.n_actions) != (model.sizes, model.n_actions):
        raise InputError(f"the policy was made for another model: {own}, but the env has {model}")
    fits_any = isinstance(policy, RandomPolicy | RulePolicy) or own.metadata.get("estimated")
    if tables and not fits_any and own._fingerprint != model._fingerprint:
        parts = [
            name
            for name in ("variables", "actions", "discount", "horizon")
            if getattr(own, name) != getattr(model, name)
        ]
        raise InputError(
            f"the policy was made for another model: {own} and the env's {model} differ in their "
            f"{' and '.join(parts) or 'tables'}. To try it there on purpose, evaluate with check_model=False"
        )


def _predictor(predict: Callable[..., Any], deterministic: bool) -> Actor:
    declared, memory = _parameters(predict), None

    def act(observation: Any, step: int) -> Any:
        nonlocal memory
        offered = {"deterministic": deterministic, "t": step, "state": memory if step else None}
        result = predict(observation, **{key: value for key, value in offered.items() if key in declared})
        action, memory = result if isinstance(result, tuple) and len(result) == 2 else (result, None)
        return action.item() if isinstance(action, np.ndarray) and action.ndim == 0 else action

    return act


def _parameters(function: Callable[..., Any]) -> set[str]:
    try:
        parameters = inspect.signature(function).parameters
    except (TypeError, ValueError):
        return set()
    open_ended = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    return set(parameters) | ({"deterministic"} if open_ended else set())

"""Gives every kind of policy one calling convention."""

import inspect
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from factored_gym.model import FactoredMDP
from factored_gym.policies.baselines import RandomPolicy, RulePolicy
from factored_gym.policies.policy import Policy
from factored_gym.simulation import Actor
from factored_gym.support.errors import InputError


class Predictor(Protocol):
    """An object in the manner of Stable-Baselines3's models."""

    def predict(self, observation: Any, /) -> Any:
        """An action, or a pair of an action and a memory."""


class HasPolicy(Protocol):
    """A plan."""

    @property
    def policy(self) -> Policy:
        """What it does."""


PolicyLike = Callable[..., Any] | Predictor | HasPolicy
"""Whatever `evaluate` takes as a policy."""


def policy_of(candidate: PolicyLike) -> Any:
    """A plan stands for its policy."""
    policy = getattr(candidate, "policy", None)
    return policy if isinstance(policy, Policy) else candidate


def takes_batches(policy: PolicyLike) -> bool:
    """Whether interleaving episodes is known to be safe: a plain function may keep state."""
    return bool(getattr(policy, "batched", is_from_baselines(policy) and "Recurrent" not in type(policy).__name__))


def is_from_baselines(policy: object) -> bool:
    """Whether it is a model or a network of Stable-Baselines3."""
    return any(kind.__module__.startswith("stable_baselines3.") for kind in type(policy).__mro__)


def as_actor(policy: PolicyLike, deterministic: bool = True) -> Actor:
    """Passes the step as `t`, and `predict`'s keywords, only to a policy that declares them."""
    if isinstance(policy, Policy):
        return policy
    if callable(predict := getattr(policy, "predict", None)):
        return _predictor(predict, deterministic)
    if callable(policy) and getattr(policy, "__name__", None) == "predict":
        return _predictor(policy, deterministic)
    if not callable(policy):
        hint = "; call its .plan(env) first" if hasattr(policy, "plan") else ""
        raise InputError(f"a policy must be callable or have a predict method, got {policy!r}{hint}")
    if "t" in _parameters(policy):
        return lambda observation, step: policy(observation, t=step)
    return lambda observation, step: policy(observation)


def batch_actor(policy: PolicyLike, deterministic: bool = True) -> Actor:
    """An actor for batches, which calls the policy row by row if it has to."""
    act = as_actor(policy, deterministic)
    if takes_batches(policy):
        return act
    return lambda observations, step: np.array([act(row, step) for row in observations])


def check_same_model(policy: PolicyLike, model: FactoredMDP | None, *, tables: bool = True) -> None:
    """Refuse a policy that was made for another model. Without `tables`, names and sizes suffice."""
    if not isinstance(policy, Policy) or model is None or policy.model is model:
        return
    made_for = policy.model
    if (made_for.sizes, made_for.n_actions) != (model.sizes, model.n_actions):
        raise InputError(f"the policy was made for another model: {made_for}, but the env has {model}")
    fits_any = isinstance(policy, RandomPolicy | RulePolicy) or made_for.metadata.get("estimated")
    if tables and not fits_any and made_for.fingerprint != model.fingerprint:
        parts = [
            name
            for name in ("variables", "actions", "discount", "horizon")
            if getattr(made_for, name) != getattr(model, name)
        ]
        raise InputError(
            f"the policy was made for another model: {made_for} and the env's {model} differ in their "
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

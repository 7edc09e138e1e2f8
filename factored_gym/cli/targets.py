"""From the command line's ENV, --rddl, --set and --discount to an env and its model."""

from argparse import Namespace
from pathlib import Path
from typing import Any

from factored_gym.model import FactoredMDP, find_model, model_of
from factored_gym.registration import NAMESPACE, full_id, make_env
from factored_gym.simulation import FactoredEnv, TaskEnv
from factored_gym.support.checks import check_choice, check_integer
from factored_gym.support.errors import InputError


def open_target(options: Namespace, fallback: FactoredMDP | None = None) -> tuple[Any, FactoredMDP]:
    """`fallback` is a saved plan's model: the target if none is named, and the source of a missing discount."""
    settings, target = as_settings(options.set, "--set"), options.target
    if options.discount is not None:
        settings = as_settings([*settings.items(), ("discount", options.discount)], "--set or --discount")
    if options.rddl and target:
        raise InputError("give either ENV or --rddl, not both")
    if options.rddl:
        from factored_gym.importers.rddl import from_rddl

        limits = {name: settings.pop(name) for name in ("max_actions", "max_table_rows") if name in settings}
        return _around(from_rddl(*options.rddl, **limits), settings)
    if target is None:
        if fallback is None:
            raise InputError("name an env id or a model file, or use --rddl; `factored-gym list` shows the tasks")
        return _around(fallback, settings)
    if Path(target).is_file() or Path(target).suffix:
        from factored_gym.model import load_model

        return _around(load_model(target), settings)
    if full_id(target).startswith(f"{NAMESPACE}/"):
        env = make_env(target, **settings)
        return env, model_of(env)
    return _foreign(target, settings, fallback)


def as_settings(pairs: list[tuple[str, Any]], flag: str) -> dict[str, Any]:
    names = [name for name, _ in pairs]
    for name in names:
        if names.count(name) > 1:
            raise InputError(f"{name} is given twice with {flag}")
    return dict(pairs)


def _around(model: FactoredMDP, settings: dict[str, Any]) -> tuple[Any, FactoredMDP]:
    from gymnasium.wrappers import TimeLimit

    for name in settings:
        check_choice("argument", name, ["discount", "horizon", "max_episode_steps"])
    limit = settings.pop("max_episode_steps", None)
    env = FactoredEnv(model.replace(**settings) if settings else model)
    return env if limit is None else TimeLimit(env, check_integer("max_episode_steps", limit)), env.model


def _foreign(env_id: str, settings: dict[str, Any], fallback: FactoredMDP | None) -> tuple[Any, FactoredMDP]:
    """Someone else's env: one with a model of its own, or with a transition table."""
    from factored_gym.importers.transition_table import from_gymnasium

    objective = {name: settings.pop(name) for name in ("discount", "horizon") if name in settings}
    env = make_env(env_id, **settings)
    if (model := find_model(env)) is not None:
        if objective:
            env = (
                make_env(env_id, **settings, **objective)
                if isinstance(env.unwrapped, TaskEnv)
                else FactoredEnv(model.replace(**objective))
            )
        return env, model_of(env)
    if not hasattr(env.unwrapped, "P"):
        raise InputError(f"{env_id} has no factored model and no transition table; `factored-gym list` shows the tasks")
    if not objective and fallback is not None:
        objective = {"discount": fallback.discount, "horizon": fallback.horizon}
    if not objective:
        raise InputError(f"{env_id} has no discount of its own; add --discount, for instance --discount 0.99")
    return env, from_gymnasium(env, **objective)

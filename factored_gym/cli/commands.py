"""What each command does. Each returns its report twice, as data and as text, and an exit code."""

import inspect
import json
import math
from argparse import Namespace
from collections.abc import Callable, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym

from factored_gym.cli.targets import as_settings, open_target
from factored_gym.evaluation import Evaluation, evaluate
from factored_gym.model import FactoredMDP, find_model, model_of
from factored_gym.policies import actors
from factored_gym.policies.baselines import baselines_of, has_heuristic
from factored_gym.registration import TASKS, make_env
from factored_gym.simulation import FactoredEnv, TaskEnv, time_limit
from factored_gym.support.checks import check_choice, check_integer, check_keywords, format_count, listing
from factored_gym.support.errors import InputError, PlanningError
from factored_gym.support.files import check_writable
from factored_gym.support.text_tables import format_table

_SHOWN_VARIABLES = 12


class Report(NamedTuple):
    data: Any
    lines: Sequence[str]
    code: int = 0


def run(options: Namespace) -> int:
    commands: dict[str, Callable[[Namespace], Report]] = {
        "list": _list,
        "describe": _describe,
        "plan": _plan,
        "evaluate": _evaluate,
        "compare": _compare,
    }
    _check_outputs(options)
    report = commands[options.command](options)
    text = json.dumps(_without_nan(report.data), indent=2, default=repr) if options.json else "\n".join(report.lines)
    try:
        print(text)
    except UnicodeEncodeError:
        print(
            text.replace("±", "+/-").replace("≥", ">=").replace("≤", "<=").encode("ascii", "backslashreplace").decode()
        )
    return report.code


def _check_outputs(options: Namespace) -> None:
    """Before any work: every file to be written can be, and is neither an input nor another output."""
    given = vars(options)
    inputs = [name for name in (given.get("target"), *(given.get("rddl") or ())) if name and Path(name).is_file()]
    taken = {Path(name).resolve(): "the input" for name in inputs}
    for flag in ("save", "plot"):
        if given.get(flag):
            check_writable(given[flag])
            path = Path(given[flag]).resolve()
            if path in taken:
                raise InputError(f"--{flag} {given[flag]} would overwrite {taken[path]}; choose another name")
            taken[path] = f"the file of --{flag}"


def _list(options: Namespace) -> Report:
    envs = [make_env(name) for name in TASKS]
    rows: list[dict[str, Any]] = [
        {"id": getattr(env.spec, "id", ""), "summary": str(env.unwrapped.__doc__).splitlines()[0]}
        | _about(model_of(env))
        for env in envs
    ]
    columns = {
        "id": [row["id"] for row in rows],
        "states": [row["states"] for row in rows],
        "actions": [str(row["n_actions"]) for row in rows],
        "task": [row["summary"] for row in rows],
    }
    return Report(rows, [format_table(columns, left=4)])


def _describe(options: Namespace) -> Report:
    env, model = open_target(options)
    arguments = {}
    if isinstance(env.unwrapped, TaskEnv):
        parameters = inspect.signature(type(env.unwrapped).build_model).parameters
        arguments = {name: own.default for name, own in parameters.items()} | env.spec.kwargs
    parents = [model.spaces.names_of(factor.scope) for factor in model.factors.transitions]
    variables = [
        {"name": name, "values": list(values), "parents": own}
        for (name, values), own in zip(model.variables.items(), parents, strict=True)
    ]
    shown = variables[:_SHOWN_VARIABLES]
    columns = {"variable": [str(own["name"]) for own in shown]} | {
        key: [listing(own[key], 6).replace("'", "") for own in shown] for key in ("values", "parents")
    }
    lines = [str(model), "", format_table(columns, left=3)]
    lines += [f"and {len(variables) - len(shown):,} more"] * (len(variables) > len(shown))
    lines += [
        "",
        f"actions: {listing(model.actions, 12)}",
        f"{len(model.rewards)} reward terms, {len(model.terminals)} terminal conditions, "
        f"{len(model.preconditions)} preconditions",
    ]
    lines += [f"time limit: {time_limit(env)} steps"] * bool(time_limit(env))
    lines += ["arguments: " + ", ".join(f"{name}={value!r}" for name, value in arguments.items())] * bool(arguments)
    if options.save:
        model.save(options.save)
        lines.append(f"saved the model to {options.save}")
    details = {
        "variables": variables,
        "actions": model.actions,
        "time_limit": time_limit(env),
        "arguments": arguments,
    }
    return Report(_about(model) | details, lines)


def _plan(options: Namespace) -> Report:
    from factored_gym.agents.catalogue import PLANNERS
    from factored_gym.drawing import plots
    from factored_gym.planners import certify

    # Every mistake that can be seen now is reported before the work starts.
    check_integer("--episodes", options.episodes)
    check_integer("--seed", options.seed, 0)
    if options.plot:
        plots.check_plottable(options.plot)
    kind, settings = PLANNERS[options.planner], as_settings(options.option, "--option")
    check_keywords(kind, settings)
    planner = kind(**({} if options.planner == "exact" else {"seed": options.seed}) | settings)
    env, model = open_target(options)
    if options.certify and model.horizon is not None:
        raise InputError("--certify needs a discounted model without a horizon")

    plan = planner.plan(model)
    if options.save:
        plan.save(options.save)
    policies = {plan.planner: plan.policy} | {
        name: build(_source(env, model)) for name, build in baselines_of(env).items()
    }
    results = {name: evaluate(policy, env, options.episodes, options.seed) for name, policy in policies.items()}
    facts = [
        "planner",
        "method",
        "status",
        "converged",
        "guarantee",
        "explanation",
        "iterations",
        "seconds",
        "blend",
        "start_value",
    ]
    data = {
        "model": _about(model),
        "plan": {name: getattr(plan, name) for name in facts} | {"n_weights": plan.weights.shape[-1]},
        "evaluation": _outcome(results[plan.planner]),
        "baselines": {name: _outcome(own) for name, own in results.items() if name != plan.planner},
    }
    rounds = f" in the best of {len(plan.rounds)} rounds" if len(plan.rounds) > 1 else ""
    blend = f", blend {plan.blend:g}" if plan.blend not in (None, 1) else ""
    lines = [
        str(model),
        f"{plan.planner} ({plan.method}{blend}): {plan.weights.shape[-1]:,} weights in {plan.seconds:.2f} s; "
        f"{plan.status} after {plan.iterations:,} iterations{rounds}",
        f"guarantee: {plan.guarantee}. {plan.explanation}",
        f"the plan's value of the start: {plan.start_value:.6g}",
        "",
        _returns_table(results),
    ]
    if options.plot:
        plots.plot_plan(plan, results, options.plot)
    if options.certify:
        try:
            certificate = certify(plan.policy, model, max(options.episodes, 10_000), options.seed)
        except (InputError, PlanningError) as error:  # the plan's report is still worth printing
            return Report(data | {"certificate": None}, [*lines, "", f"no certificate: {error}"], 1)
        data["certificate"] = {
            name: getattr(certificate, name) for name in ("lower", "upper", "gap", "share", "confidence")
        }
        lines += ["", f"certificate: {certificate}"]
    lines += [f"saved {path}" for path in (options.save, options.plot) if path]
    return Report(data, lines, 0 if plan.converged else 1)


def _evaluate(options: Namespace) -> Report:
    if options.plan:
        from factored_gym.planners.plan import load_plan

        policy = load_plan(options.plan).policy
        env, model = open_target(options, policy.model)
        actors.check_same_model(policy, model)
    else:
        env, model = open_target(options)
        if options.policy == "heuristic" and not has_heuristic(env):
            raise InputError("only the built-in tasks have a heuristic policy")
        policy = baselines_of(env)[options.policy](_source(env, model))
    result = evaluate(policy, env, options.episodes, options.seed)
    return Report(
        {"model": _about(model), "evaluation": _outcome(result)},
        [str(model), _returns_table({options.policy or "plan": result})],
    )


def _compare(options: Namespace) -> Report:
    from factored_gym.agents.catalogue import default_agents, make_agent
    from factored_gym.comparison.runner import compare

    env, model = open_target(options)
    if find_model(env) is None:
        env = (
            FactoredEnv(model)
            if time_limit(env) is None
            else gym.wrappers.TimeLimit(FactoredEnv(model), time_limit(env) or 0)
        )
    names = (
        default_agents(env) if options.agents is None else [name.strip().lower() for name in options.agents.split(",")]
    )
    settings: dict[str, dict[str, Any]] = as_settings([(name, {}) for name in names], "--agents")
    for key, value in as_settings(options.option, "--option").items():
        agent, _, setting = key.partition(".")
        check_choice("agent in --option AGENT.NAME=VALUE:", agent, names)
        settings[agent][setting] = value
    agents = {name: make_agent(name, **own) for name, own in settings.items()}
    passed = {
        name: getattr(options, name)
        for name in ("steps", "seeds", "out", "episodes", "checkpoints", "seed", "jobs", "scheduler")
    }
    result = compare(env, agents, **passed)
    failures = [{key: asdict(run)[key] for key in ("agent", "seed", "error")} for run in result.failures]
    data = {
        "settings": result.settings,
        "versions": result.versions,
        "summary": result.summary(),
        "failures": failures,
    }
    return Report(
        data,
        [str(model), result.table(), *[f"saved to {options.out}"] * bool(options.out)],
        1 if failures else 0,
    )


def _source(env: Any, model: FactoredMDP) -> Any:
    """A baseline is built from the env; from the imported model if the env has none."""
    return model if find_model(env) is None else env


def _about(model: FactoredMDP) -> dict[str, Any]:
    facts = {name: getattr(model, name) for name in ("name", "n_variables", "n_actions", "discount", "horizon")}
    return facts | {"states": format_count(model.n_states)}


def _outcome(result: Evaluation) -> dict[str, Any]:
    facts = {name: getattr(result, name) for name in ("mean", "stderr", "confidence_interval", "episodes", "discount")}
    return facts | {
        "undiscounted_mean": result.undiscounted.mean,
        "undiscounted_stderr": result.undiscounted.stderr,
    }


def _returns_table(results: dict[str, Evaluation]) -> str:
    columns = {
        "policy": list(results),
        "return ± s.e.": [str(own.discounted) for own in results.values()],
        "95% interval": [
            "[{:.5g}, {:.5g}]".format(*own.confidence_interval) if own.episodes > 1 else "" for own in results.values()
        ],
        "undiscounted": [str(own.undiscounted) for own in results.values()],
        "episodes": [f"{own.episodes:,}" for own in results.values()],
    }
    return format_table(columns)


def _without_nan(data: Any) -> Any:
    """JSON has no NaN, which is the standard error of one episode."""
    if isinstance(data, dict):
        return {key: _without_nan(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_without_nan(item) for item in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data

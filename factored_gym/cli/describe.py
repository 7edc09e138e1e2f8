"""The commands that only show: `list` and `describe`."""

import inspect
from argparse import Namespace
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from factored_gym.cli.reports import Report, about_model
from factored_gym.cli.targets import open_target
from factored_gym.model import ACTION, FactoredMDP, Intermediate, Override, Sum, Transition, model_of
from factored_gym.registration import TASKS, full_id, make_env
from factored_gym.simulation import time_limit
from factored_gym.support.text_tables import format_table

_SHOWN_ROWS, _SHOWN_IN_A_CELL = 12, 6  # so that a large model still fits a screen; --json shows all


class _Node(NamedTuple):
    """A variable or an intermediate."""

    name: str
    values: Sequence[object]
    parents: list[str] | dict[str, int]
    """For a sum, each term with its weight."""
    reads_action: bool = False


def list_tasks(options: Namespace) -> Report:
    """The built-in tasks, at their default sizes."""
    rows = []
    for name in TASKS:
        env = make_env(name)
        summary = inspect.cleandoc(env.unwrapped.__doc__ or name).splitlines()[0]
        rows.append({"id": full_id(name), "summary": summary} | about_model(model_of(env)))
    keys = {"id": "id", "states": "states", "actions": "n_actions", "task": "summary"}
    columns = {heading: [str(row[key]) for row in rows] for heading, key in keys.items()}
    return Report(rows, [format_table(columns, left=len(columns))])


def describe(options: Namespace) -> Report:
    """A model's variables, intermediates, actions and arguments."""
    target = open_target(options)
    model, limit = target.model, time_limit(target.env)
    nodes = {"variable": _variables(model), "intermediate": _intermediates(model)}
    lines = [str(model)]
    for kind, rows in nodes.items():
        lines += ["", *_node_table(kind, rows)] if rows else []
    lines += [
        "",
        f"actions: {_abridged([repr(action) for action in model.actions], _SHOWN_ROWS)}",
        f"{len(model.rewards)} reward terms, {len(model.terminals)} terminal conditions, "
        f"{len(model.preconditions)} preconditions",
    ]
    if limit:
        lines.append(f"time limit: {limit} steps")
    if target.arguments:
        lines.append("arguments: " + ", ".join(f"{name}={value!r}" for name, value in target.arguments.items()))
    if options.save:
        model.save(options.save)
        lines.append(f"saved the model to {options.save}")
    data = about_model(model) | {
        f"{kind}s": [row._asdict() | {"values": list(row.values)} for row in rows] for kind, rows in nodes.items()
    }
    return Report(data | {"actions": model.actions, "time_limit": limit, "arguments": target.arguments}, lines)


def _variables(model: FactoredMDP) -> list[_Node]:
    return [
        _Node(part.variable, model.variables[part.variable], _parents(part), bool(part.overrides))
        for part in model.transitions
    ]


def _intermediates(model: FactoredMDP) -> list[_Node]:
    nodes = model.factors.nodes  # a sum does not declare its values
    values = {nodes.name(node): nodes.values[node] for node in range(nodes.first_next)}
    return [
        _Node(part.name, values[part.name], _terms(part))
        if isinstance(part, Sum)
        else _Node(part.name, values[part.name], _parents(part), bool(part.overrides))
        for part in model.intermediates
    ]


def _parents(part: Transition | Intermediate) -> list[str]:
    """Those under any action."""
    scopes = [part.parents, *(table.scope for table in part.overrides.values() if isinstance(table, Override))]
    return list(dict.fromkeys(str(name) for scope in scopes for name in scope))


def _terms(total: Sum) -> dict[str, int]:
    weights = total.terms if isinstance(total.terms, Mapping) else dict.fromkeys(total.terms, 1)
    return {str(name): weight for name, weight in weights.items()}


def _inputs(node: _Node) -> str:
    if isinstance(node.parents, list):
        return _abridged([*node.parents, ACTION] if node.reads_action else node.parents, _SHOWN_IN_A_CELL)
    terms = [{1: "", -1: "-"}.get(weight, f"{weight} * ") + name for name, weight in node.parents.items()]
    return f"the sum of {_abridged(terms, _SHOWN_IN_A_CELL)}"


def _node_table(kind: str, nodes: Sequence[_Node]) -> list[str]:
    shown = nodes[:_SHOWN_ROWS]
    columns = {
        kind: [node.name for node in shown],
        "values": [_abridged(node.values, _SHOWN_IN_A_CELL) for node in shown],
        "parents": [_inputs(node) for node in shown],
    }
    rest = [f"and {len(nodes) - len(shown):,} more"] if len(nodes) > len(shown) else []
    return [format_table(columns, left=len(columns)), *rest]


def _abridged(items: Sequence[object], most: int) -> str:
    if isinstance(items, range) and len(items) > most:
        return f"{items[0]}, {items[1]}, ..., {items[-1]}"
    rest = f" and {len(items) - most:,} more" if len(items) > most else ""
    return ", ".join(map(str, items[:most])) + rest

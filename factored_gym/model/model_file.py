"""The JSON format of models. docs/formats.md describes it."""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from factored_gym.model.declarations import Override, Precondition, Reward, Terminal, Transition
from factored_gym.model.factors import Case, Factor, Factors, Table
from factored_gym.model.spaces import Spaces, Values
from factored_gym.support.arrays import Floats
from factored_gym.support.checks import unknown
from factored_gym.support.errors import ModelError
from factored_gym.support.files import parse_document

VERSION = 1


def model_to_json(parts: Mapping[str, Any], spaces: Spaces, factors: Factors) -> str:
    """The text of a model file. `parts` holds the model's name, discount, horizon and metadata."""

    def scope_and_table(table: Table, scope_key: str = "scope") -> dict[str, Any]:
        return {scope_key: spaces.names_of(table.scope), "table": table.values.tolist()}

    def action_names(case: Case) -> dict[str, Any]:
        return {"actions": [spaces.actions[action] for action in case.actions]}

    def with_overrides(factor: Factor, scope_key: str) -> dict[str, Any]:
        overrides = [action_names(case) | scope_and_table(case.table) for case in factor.cases]
        for case, override in zip(factor.cases, overrides, strict=True):
            if case.table.scope == factor.default.scope:
                del override["scope"]
        return scope_and_table(factor.default, scope_key) | ({"overrides": overrides} if overrides else {})

    def start(values: Values, row: Floats) -> object:
        return values[int(row.argmax())] if np.count_nonzero(row) == 1 == row.max() else row.tolist()

    document = {
        "format": "factored-gym model",
        "version": VERSION,
        **{key: parts[key] for key in ("name", "discount", "horizon")},
        "actions": spaces.actions,
        "variables": [
            {"name": name, "values": len(values) if isinstance(values, range) else values}
            for name, values in spaces.variables.items()
        ],
        "start": {
            name: start(values, table.values)
            for (name, values), table in zip(spaces.variables.items(), factors.start, strict=True)
        },
        "transitions": [
            {"variable": name} | with_overrides(factor, "parents")
            for name, factor in zip(spaces.names, factors.transitions, strict=True)
        ],
        "rewards": [with_overrides(factor, "scope") for factor in factors.rewards],
        "terminals": [scope_and_table(table) for table in factors.terminals],
        "preconditions": [action_names(case) | scope_and_table(case.table) for case in factors.preconditions],
        "metadata": parts["metadata"],
    }
    return "{\n" + ",\n".join(f'  "{key}": {_one_part_a_line(part)}' for key, part in document.items()) + "\n}\n"


def _one_part_a_line(part: Any) -> str:
    if isinstance(part, list) and part:
        return "[\n" + ",\n".join("    " + json.dumps(item, ensure_ascii=False) for item in part) + "\n  ]"
    return json.dumps(part, ensure_ascii=False)


def arguments_from_json(text: str, source: object) -> dict[str, Any]:
    """The arguments of `FactoredMDP` that a model file holds."""
    document = parse_document(text, source, "model", VERSION)
    _check_keys(
        document,
        "the model",
        "format version variables actions transitions rewards start",
        "name discount horizon terminals preconditions metadata",
    )
    variables = _unique(
        [(entry["name"], entry["values"]) for entry in _entries(document, "variables", "name values")],
        "variables",
    )
    return {
        "variables": variables,
        "actions": document["actions"],
        "transitions": [
            Transition(entry["variable"], entry["parents"], entry["table"], _overrides(entry))
            for entry in _entries(document, "transitions", "variable parents table", "overrides")
        ],
        "rewards": [
            Reward(entry["scope"], entry["table"], _overrides(entry))
            for entry in _entries(document, "rewards", "scope table", "overrides")
        ],
        "start": document["start"],
        "terminals": [Terminal(**entry) for entry in _entries(document, "terminals", "scope table")],
        "preconditions": [
            Precondition(**entry) for entry in _entries(document, "preconditions", "actions scope table")
        ],
        **{key: document[key] for key in ("discount", "horizon", "name", "metadata") if key in document},
    }


def _overrides(owner: dict[str, Any]) -> dict[Any, Any]:
    return _unique(
        [
            (
                tuple(entry["actions"]) if isinstance(entry["actions"], list) else entry["actions"],
                Override(entry["scope"], entry["table"]) if "scope" in entry else entry["table"],
            )
            for entry in _entries(owner, "overrides", "actions table", "scope")
        ],
        "overrides",
    )


def _unique(pairs: list[tuple[Any, Any]], what: str) -> dict[Any, Any]:
    entries: dict[Any, Any] = {}
    for key, value in pairs:
        if not all(isinstance(name, str) for name in (key if isinstance(key, tuple) else [key])):
            raise ModelError(f"{what}: a name must be a string, got {key!r}")
        if key in entries:
            raise ModelError(f"{what}: {key!r} is repeated")
        entries[key] = value
    return entries


def _entries(owner: dict[str, Any], key: str, required: str, optional: str = "") -> list[dict[str, Any]]:
    entries = owner.get(key, [])
    if not isinstance(entries, list):
        raise ModelError(f'"{key}" must be a list of objects with the keys {required.split()}')
    for number, entry in enumerate(entries):
        _check_keys(entry, f"{key}[{number}]", required, optional)
    return entries


def _check_keys(entry: Any, where: str, required: str, optional: str) -> None:
    if not isinstance(entry, Mapping):
        raise ModelError(f"{where} must be an object with the keys {required.split()}")
    allowed = required.split() + optional.split()
    for key in entry:
        if key not in allowed:
            raise ModelError(f"{where}: {unknown('key', key, allowed)}")
    for key in required.split():
        if key not in entry:
            raise ModelError(f"{where}: the key {key!r} is missing")

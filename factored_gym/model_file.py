"""The JSON format of models. docs/formats.md describes it."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from factored_gym.checks import unknown
from factored_gym.declarations import Override, Precondition, Reward, Terminal, Transition
from factored_gym.errors import FileFormatError, ModelError
from factored_gym.factors import Factor, Table
from factored_gym.files import PathLike, decode, parse_document, write_text
from factored_gym.memory import require_memory
from factored_gym.model import FactoredMDP

VERSION = 1


def save_model(model: FactoredMDP, path: PathLike) -> None:
    write_text(path, model_to_json(model))


def load_model(path: PathLike) -> FactoredMDP:
    """Read a model that `FactoredMDP.save` or a person wrote. No code in the file is run."""
    require_memory(4 * Path(path).stat().st_size, f"reading {path}")
    data = Path(path).read_bytes()
    if data.startswith(b"PK\x03\x04"):
        raise FileFormatError(f"{path} is an archive, not a model file; if it is a plan, use load_plan")
    return model_from_json(decode(data, path), path)


def model_to_json(model: FactoredMDP) -> str:
    def table(own: Table, scope_key: str = "scope") -> dict[str, Any]:
        return {scope_key: model._names(own.scope), "table": own.values.tolist()}

    def action_names(actions: tuple[int, ...]) -> dict[str, Any]:
        return {"actions": [model.actions[action] for action in actions]}

    def factor(own: Factor, scope_key: str) -> dict[str, Any]:
        overrides = [
            action_names(case.actions)
            | ({"table": case.table.values.tolist()} if case.table.scope == own.default.scope else table(case.table))
            for case in own.cases
        ]
        return table(own.default, scope_key) | ({"overrides": overrides} if overrides else {})

    def start(name: str) -> Any:
        row = model.start[name]
        return model.variables[name][int(row.argmax())] if np.count_nonzero(row) == 1 == row.max() else row.tolist()

    factors = model._factors
    document = {
        "format": "factored-gym model",
        "version": VERSION,
        "name": model.name,
        "discount": model.discount,
        "horizon": model.horizon,
        "actions": model.actions,
        "variables": [
            {"name": name, "values": len(values) if isinstance(values, range) else values}
            for name, values in model.variables.items()
        ],
        "start": {name: start(name) for name in model.variables},
        "transitions": [
            {"variable": name} | factor(own, "parents")
            for name, own in zip(model.variables, factors.transitions, strict=True)
        ],
        "rewards": [factor(own, "scope") for own in factors.rewards],
        "terminals": [table(own) for own in factors.terminals],
        "preconditions": [action_names(case.actions) | table(case.table) for case in factors.preconditions],
        "metadata": model.metadata,
    }
    return "{\n" + ",\n".join(f'  "{key}": {_one_part_a_line(part)}' for key, part in document.items()) + "\n}\n"


def _one_part_a_line(part: Any) -> str:
    if isinstance(part, list) and part:
        return "[\n" + ",\n".join("    " + json.dumps(item, ensure_ascii=False) for item in part) + "\n  ]"
    return json.dumps(part, ensure_ascii=False)


def model_from_json(text: str, source: object) -> FactoredMDP:
    document = parse_document(text, source, "model", VERSION)
    try:
        return _build(document)
    except ModelError as error:
        raise ModelError(f"{source}: {error}") from None


def _build(document: dict[str, Any]) -> FactoredMDP:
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
    return FactoredMDP(
        variables,
        document["actions"],
        [
            Transition(entry["variable"], entry["parents"], entry["table"], _overrides(entry))
            for entry in _entries(document, "transitions", "variable parents table", "overrides")
        ],
        [
            Reward(entry["scope"], entry["table"], _overrides(entry))
            for entry in _entries(document, "rewards", "scope table", "overrides")
        ],
        document["start"],
        document.get("discount"),
        document.get("horizon"),
        terminals=[Terminal(**entry) for entry in _entries(document, "terminals", "scope table")],
        preconditions=[Precondition(**e) for e in _entries(document, "preconditions", "actions scope table")],
        name=document.get("name", ""),
        metadata=document.get("metadata"),
    )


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

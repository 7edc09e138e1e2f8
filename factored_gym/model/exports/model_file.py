"""The JSON format of models. docs/formats.md describes it."""

import json
import marshal
import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from factored_gym.model.declarations import (
    Budget,
    Chance,
    Check,
    Constraint,
    Given,
    Intermediate,
    Override,
    Precondition,
    Reward,
    Sum,
    Terminal,
    Transition,
)
from factored_gym.model.values import Values
from factored_gym.support.arrays import Floats
from factored_gym.support.checks import unknown
from factored_gym.support.errors import ModelError
from factored_gym.support.files import parse_document

VERSION = 3

_encode = json.JSONEncoder(ensure_ascii=False, check_circular=False, default=lambda table: _table(table)).encode
_MAY_BE_NULL = ("checks", "constraints", "intermediates", "terminals", "preconditions", "overrides")
_SETTINGS = ("name", "discount", "horizon", "criterion", "metadata")


def model_to_json(model: Mapping[str, Any]) -> str:
    """The text of a model file, from the arguments of `FactoredMDP` as a built model restates them."""

    def start(values: Values, row: Floats) -> object:
        return values[int(row.argmax())] if np.count_nonzero(row) == 1 == row.max() else row.tolist()

    is_joint = model["action_variables"] is not None
    document = {
        "format": "factored-gym model",
        "version": VERSION,
        **{key: model[key] for key in _SETTINGS[:-1]},
        **({"action_variables": _variables(model["action_variables"])} if is_joint else {"actions": model["actions"]}),
        "variables": _variables(model["variables"]),
        "start": {name: start(values, model["start"][name]) for name, values in model["variables"].items()},
        "intermediates": [_intermediate(part) for part in model["intermediates"]],
        "transitions": [{"variable": part.variable} | _tables(part, "parents") for part in model["transitions"]],
        "rewards": [_tables(part, "scope") for part in model["rewards"]],
        "terminals": [_tables(part, "scope") for part in model["terminals"]],
        "preconditions": [{"actions": part.actions} | _tables(part, "scope") for part in model["preconditions"]],
        **({"constraints": [_constraint(part) for part in model["constraints"]]} if is_joint else {}),
        **({"checks": [_check(part) for part in model["checks"]]} if model["checks"] else {}),
        "metadata": model["metadata"],
    }
    return "{\n" + ",\n".join(f'  "{key}": {_one_part_a_line(part)}' for key, part in document.items()) + "\n}\n"


def _variables(variables: Mapping[str, Values]) -> list[object]:
    return [{"name": name, "values": _values(values)} for name, values in variables.items()]


def _values(values: Any) -> object:
    return len(values) if values == range(len(values)) else list(values)


def _names(names: Iterable[Any]) -> list[object]:
    return [{"given": name.value} if isinstance(name, Given) else name for name in names]


def _intermediate(part: Intermediate | Sum | Chance) -> dict[str, Any]:
    if isinstance(part, Chance):
        out_of = {} if part.out_of is None else {"out_of": _terms(part.out_of)}
        return {"name": part.name, "chance": _terms(part.terms)} | out_of
    if isinstance(part, Intermediate):
        return {"name": part.name, "values": _values(part.values)} | _tables(part, "parents")
    return {"name": part.name} | _terms(part.terms)


def _check(part: Check) -> dict[str, Any]:
    return {"message": part.message} | ({"actions": part.actions} if part.actions else {}) | _tables(part, "scope")


def _constraint(part: Budget | Constraint) -> dict[str, Any]:
    if isinstance(part, Constraint):
        return _tables(part, "scope")
    limits = {key: getattr(part, key) for key in ("at_most", "at_least")}
    return _terms(part.terms) | {key: _names([limit])[0] for key, limit in limits.items() if limit is not None}


def _terms(terms: Any) -> dict[str, Any]:
    weights = {"weights": list(terms.values())} if isinstance(terms, Mapping) else {}
    return {"terms": _names(terms)} | weights


def _tables(part: Any, scope_key: str) -> dict[str, Any]:
    overrides: dict[int, dict[str, Any]] = {}  # actions that share a table share its object
    for action, override in getattr(part, "overrides", {}).items():
        if id(override) not in overrides:
            written = _tables(override, "scope") if isinstance(override, Override) else {"table": override}
            overrides[id(override)] = {"actions": []} | written
        overrides[id(override)]["actions"].append(action)
    entry = {scope_key: _names(getattr(part, scope_key)), "table": part.table}
    return entry | ({"overrides": list(overrides.values())} if overrides else {})


def _table(table: Any) -> object:
    if isinstance(table, np.ndarray):
        is_blank = math.isnan(table.sum())
        return (np.where(np.isnan(table), np.array(None), table) if is_blank else table).tolist()
    entries = table.tocoo()
    parts = {"rows": entries.row, "columns": entries.col, "numbers": entries.data}
    return {"shape": entries.shape} | {key: part.tolist() for key, part in parts.items()}


def _one_part_a_line(part: Any) -> str:
    if isinstance(part, list) and part:
        return "[\n" + ",\n".join("    " + _encode(item) for item in part) + "\n  ]"
    return _encode(part)


def arguments_from_json(text: str, source: object) -> dict[str, Any]:
    """The arguments of `FactoredMDP` that a model file holds."""
    document = parse_document(text, source, "model", VERSION)
    _share_equal_tables(document)
    _check_keys(
        document,
        "the model",
        "format version variables transitions rewards start",
        "actions action_variables constraints terminals preconditions intermediates checks " + " ".join(_SETTINGS),
    )
    constraints = _entries(document, "constraints", "", "scope table terms weights at_most at_least")
    intermediates = _entries(
        document, "intermediates", "name", "values parents table overrides terms weights chance out_of"
    )
    return {
        "variables": _read_variables(document, "variables"),
        "actions": document.get("actions"),
        "action_variables": None
        if document.get("action_variables") is None
        else _read_variables(document, "action_variables"),
        "constraints": [_read_constraint(entry, f"constraints[{number}]") for number, entry in enumerate(constraints)],
        "intermediates": [_read_intermediate(entry, number) for number, entry in enumerate(intermediates)],
        "transitions": [
            Transition(entry["variable"], *_read_tables(entry, "parents"), _overrides(entry))
            for entry in _entries(document, "transitions", "variable parents table", "overrides")
        ],
        "rewards": [
            Reward(*_read_tables(entry), _overrides(entry))
            for entry in _entries(document, "rewards", "scope table", "overrides")
        ],
        "start": document["start"],
        "terminals": [Terminal(*_read_tables(entry)) for entry in _entries(document, "terminals", "scope table")],
        "preconditions": [
            Precondition(entry["actions"], *_read_tables(entry))
            for entry in _entries(document, "preconditions", "actions scope table")
        ],
        "checks": [
            Check(*_read_tables(entry), entry["message"], entry.get("actions"))
            for entry in _entries(document, "checks", "scope table message", "actions")
        ],
        **{key: document[key] for key in _SETTINGS if document.get(key) is not None},
    } | {"horizon": _whole(document.get("horizon"))}


def _share_equal_tables(document: dict[str, Any]) -> None:
    """One object is checked and stored once, and a large model repeats a few tables thousands of times."""
    seen: dict[bytes, Any] = {}
    entries = [document]
    for entry in entries:
        if isinstance(entry.get("table"), list):
            entry["table"] = seen.setdefault(marshal.dumps(entry["table"], 2), entry["table"])
        for key in ("intermediates", "transitions", "rewards") if entry is document else ("overrides",):
            entries += (
                [part for part in entry[key] if isinstance(part, dict)] if isinstance(entry.get(key), list) else []
            )


def _read_variables(document: dict[str, Any], key: str) -> dict[str, Any]:
    return _unique([(entry["name"], _whole(entry["values"])) for entry in _entries(document, key, "name values")], key)


def _read_constraint(entry: dict[str, Any], where: str) -> Budget | Constraint:
    if "terms" not in entry:
        _check_keys(entry, where, "scope table", "")
        return Constraint(*_read_tables(entry))
    _check_keys(entry, where, "terms", "weights at_most at_least")
    return Budget(_read_terms(entry, where), *_read_names([entry.get("at_most"), entry.get("at_least")]))


def _whole(given: Any) -> Any:
    """Whole numbers as integers, since some JSON libraries write every number as a float."""
    if isinstance(given, list):
        return [int(item) if isinstance(item, float) and item.is_integer() else item for item in given]
    return _whole([given])[0]


def _read_intermediate(entry: dict[str, Any], number: int) -> Intermediate | Sum | Chance:
    where = f"intermediates[{number}]"
    if "chance" in entry:
        _check_keys(entry, where, "name chance", "out_of")
        sides = [entry["chance"], *([] if entry.get("out_of") is None else [entry["out_of"]])]
        for side in sides:
            _check_keys(side, where, "terms", "weights")
        return Chance(entry["name"], *(_read_terms(side, where) for side in sides))
    if "terms" not in entry:
        _check_keys(entry, where, "name values parents table", "overrides")
        return Intermediate(entry["name"], _whole(entry["values"]), *_read_tables(entry, "parents"), _overrides(entry))
    _check_keys(entry, where, "name terms", "weights")
    return Sum(entry["name"], _read_terms(entry, where))


def _read_terms(entry: dict[str, Any], where: str) -> Any:
    terms, weights = _read_names(entry["terms"]), entry.get("weights")
    if weights is None:
        return terms
    if not (isinstance(terms, list) and isinstance(weights, list) and len(terms) == len(weights)):
        raise ModelError(f'{where}: "terms" and "weights" must be lists of the same length')
    return _unique(list(zip(terms, weights, strict=True)), where)


def _read_tables(entry: dict[str, Any], scope_key: str = "scope") -> tuple[Any, Any]:
    return _read_names(entry[scope_key]), _read_table(entry["table"])


def _read_names(names: Any) -> Any:
    if not isinstance(names, list):
        return names
    return [next((given for given in Given if name == {"given": given.value}), name) for name in names]


def _read_table(table: Any) -> Any:
    if not isinstance(table, dict):
        return table
    from scipy.sparse import coo_array  # slow to import

    _check_keys(table, "a sparse table", "shape rows columns numbers", "")
    shape, *places = (_whole(table[key]) for key in ("shape", "rows", "columns"))
    try:
        if not all(type(place) is int for part in (shape, *places) for place in part):
            raise ValueError("its shape, rows and columns must be integers")
        if not all(type(number) in (int, float) and math.isfinite(number) for number in table["numbers"]):
            raise ValueError("its numbers must be finite")
        rows, columns = (np.array(part, dtype=np.int64) for part in places)
        return coo_array((np.array(table["numbers"], dtype=float), (rows, columns)), shape=tuple(shape))
    except (TypeError, ValueError, OverflowError) as error:
        raise ModelError(f"a sparse table is not valid: {error}") from None


def _overrides(owner: dict[str, Any]) -> dict[Any, Any]:
    return _unique(
        [
            (
                tuple(entry["actions"]) if isinstance(entry["actions"], list) else entry["actions"],
                Override(*_read_tables(entry)) if "scope" in entry else _read_table(entry["table"]),
            )
            for entry in _entries(owner, "overrides", "actions table", "scope")
        ],
        "overrides",
    )


def _unique(pairs: list[tuple[Any, Any]], what: str) -> dict[Any, Any]:
    entries: dict[Any, Any] = {}
    for key, value in pairs:
        if not all(isinstance(name, str | Given) for name in (key if isinstance(key, tuple) else [key])):
            raise ModelError(f"{what}: a name must be a string, got {key!r}")
        if key in entries:
            raise ModelError(f"{what}: {key!r} is repeated")
        entries[key] = value
    return entries


def _entries(owner: dict[str, Any], key: str, required: str, optional: str = "") -> list[dict[str, Any]]:
    entries = [] if owner.get(key) is None and key in _MAY_BE_NULL else owner.get(key, [])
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

"""The .npz format of plans: plain arrays and JSON, never a pickle. docs/formats.md describes it."""

import json
import math
import zipfile
import zlib
from dataclasses import asdict
from typing import Any

import numpy as np
from numpy.lib import format as npy

from factored_gym.errors import FileFormatError, InputError
from factored_gym.estimates import Estimate
from factored_gym.factors import Table
from factored_gym.files import PathLike, atomic_write, parse_document
from factored_gym.memory import require_memory
from factored_gym.model import FactoredMDP
from factored_gym.model_file import model_from_json, model_to_json
from factored_gym.planners.basis import Basis
from factored_gym.planners.linear_value import LinearValue
from factored_gym.planners.plan import Plan, Round, ValueFunction
from factored_gym.planners.tabular_value import TabularValue

VERSION = 1
_REPORTED = ("planner", "method", "status", "guarantee", "explanation", "seconds", "n_samples", "blend")


def save_plan(plan: Plan, path: PathLike) -> None:
    header = {"format": "factored-gym plan", "version": VERSION} | {name: getattr(plan, name) for name in _REPORTED}
    header["rounds"] = [asdict(own) for own in plan.rounds]
    arrays: dict[str, Any] = {"weights": plan.weights, "residuals": plan.residuals}
    function = plan._function
    if isinstance(function, TabularValue):
        arrays |= {"actions": function.table} | ({} if function.listed is None else {"states": function.listed.T})
    elif plan.basis is not None and plan.basis._functions is None:
        header["conjunctions"] = plan.basis._conjunctions
    elif plan.basis is not None:
        header["functions"] = [
            {"scope": own.scope, "table": own.values.tolist()} for own in plan.basis._functions or ()
        ]
    for name, text in [("header", json.dumps(header)), ("model", model_to_json(plan.model))]:
        arrays[name] = np.frombuffer(text.encode(), dtype=np.uint8)
    with atomic_write(path) as file:
        np.savez_compressed(file, **arrays)


def load_plan(path: PathLike) -> Plan:
    """Read a plan that `Plan.save` wrote. No code in the file is run."""
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise FileFormatError(f"{path} is not a factored-gym plan: expected an .npz archive from plan.save")
        try:
            arrays = _read_arrays(zipfile.ZipFile(file), path)
            if "header" not in arrays:
                raise FileFormatError(f"{path} is not a factored-gym plan: the archive has no header")
            header = parse_document(arrays["header"].tobytes().decode(), path, "plan", VERSION)
            model = model_from_json(arrays["model"].tobytes().decode(), path)
            rounds = tuple(Round(**own | {"score": Estimate(**own["score"])}) for own in header["rounds"])
            reported = {name: header[name] for name in _REPORTED}
            return Plan(_function(model, header, arrays), residuals=arrays["residuals"], rounds=rounds, **reported)
        except InputError:
            raise
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            LookupError,
            TypeError,
            ValueError,
            RuntimeError,
        ) as error:
            raise FileFormatError(f"{path} is truncated or damaged ({type(error).__name__}: {error})") from None


def _read_arrays(archive: zipfile.ZipFile, path: PathLike) -> dict[str, Any]:
    arrays, total = {}, 0
    for name in archive.namelist():
        if not name.endswith(".npy"):
            continue
        with archive.open(name) as member:
            # The size that an array claims is checked before NumPy allocates it.
            read_header = npy.read_array_header_1_0 if npy.read_magic(member) == (1, 0) else npy.read_array_header_2_0
            shape, _, kind = read_header(member)
        total += math.prod(shape) * kind.itemsize
        require_memory(total, f"reading {path}")
        with archive.open(name) as member:
            arrays[name.removesuffix(".npy")] = npy.read_array(member, allow_pickle=False)
    return arrays


def _function(model: FactoredMDP, header: dict[str, Any], arrays: dict[str, Any]) -> ValueFunction:
    weights, steps = (
        arrays["weights"].astype(float, casting="safe"),
        (model.horizon,) if model.horizon else (),
    )
    _expect(np.isfinite(weights).all(), "finite weights")
    if "actions" in arrays:
        listed, table = arrays["states"].T if "states" in arrays else None, arrays["actions"]
        _expect(listed is None or (len(listed) == model.n_variables and listed.dtype.kind in "iu"), "whole states")
        n = model.n_states if listed is None else listed.shape[1]
        _expect(weights.shape == table.shape == (*steps, n), "a value and an action for each state")
        _expect(
            table.dtype.kind in "iu" and table.min() >= 0 and table.max() < model.n_actions,
            "the model's actions",
        )
        return TabularValue(model, listed, weights, table)
    if "functions" in header:
        tables = [Table(tuple(own["scope"]), np.array(own["table"], dtype=float)) for own in header["functions"]]
        shapes = [tuple(model.sizes[variable] for variable in own.scope) for own in tables]
        _expect([own.values.shape for own in tables] == shapes, "basis tables that fit their scopes")
        basis = Basis._of_functions(model, tables)
    else:
        conjunctions = [tuple((variable, value) for variable, value in own) for own in header["conjunctions"]]
        basis = Basis(model, conjunctions)
        _expect(basis._conjunctions == conjunctions, "distinct conjunctions, in order")
    literals = zip(basis._variables, basis._values, strict=True)
    _expect(
        all(variable >= 0 and 0 <= value < model.sizes[variable] for variable, value in literals),
        "the model's values",
    )
    _expect(weights.shape == (*steps, len(basis)), "one weight for each feature")
    return LinearValue(basis, weights)


def _expect(holds: Any, what: str) -> None:
    if not holds:
        raise ValueError(f"expected {what}")

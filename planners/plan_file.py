"""The .npz format of plans: plain arrays and JSON, never a pickle. docs/formats.md describes it."""

import json
import math
import zipfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from numpy.lib import format as npy

from factored_gym.model import FactoredMDP
from factored_gym.model.expectation import Conjunction, Gauge
from factored_gym.model.factors import Table
from factored_gym.model.loading import model_from_json
from factored_gym.planners.linear import Basis, LinearValue
from factored_gym.planners.tabular_value import TableWithBasis, TabularValue
from factored_gym.support.arrays import Floats
from factored_gym.support.errors import FileFormatError, InputError
from factored_gym.support.files import PathLike, atomic_write, parse_document
from factored_gym.support.memory import require_memory

VERSION = 2

SavedFunction = LinearValue | TabularValue


def write_plan(path: PathLike, function: SavedFunction, residuals: Floats, report: dict[str, Any]) -> None:
    """`report` holds what goes into the header besides the format and the features."""
    header = {"format": "factored-gym plan", "version": VERSION} | report
    arrays: dict[str, Any] = {"weights": function.weights, "residuals": residuals}
    if isinstance(function, TabularValue):
        arrays |= {"actions": function.table} | ({} if function.listed is None else {"states": function.listed.T})
    elif function.basis.functions is None:
        header["conjunctions"] = function.basis.conjunctions
        header["gauges"] = [_gauge_entry(gauge) for gauge in function.basis.gauges]
        arrays |= {f"gauge_{number}": gauge.table for number, gauge in enumerate(function.basis.gauges)}
    else:
        tables = function.basis.functions
        header["functions"] = [{"scope": table.scope, "table": table.values.tolist()} for table in tables]
    for name, text in [("header", json.dumps(header)), ("model", function.model.to_json())]:
        arrays[name] = np.frombuffer(text.encode(), dtype=np.uint8)
    with atomic_write(path) as file:
        np.savez_compressed(file, **arrays)


@contextmanager
def read_plan(path: PathLike) -> Iterator[tuple[SavedFunction, Floats, dict[str, Any]]]:
    """Gives what `write_plan` took. What goes wrong in the `with` block is put down to a damaged header."""
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise FileFormatError(f"{path} is not a factored-gym plan: expected an .npz archive from plan.save")
        try:
            arrays = _read_arrays(zipfile.ZipFile(file), path)
            if "header" not in arrays:
                raise FileFormatError(f"{path} is not a factored-gym plan: the archive has no header")
            header = parse_document(arrays["header"].tobytes().decode(), path, "plan", VERSION)
            model = model_from_json(arrays["model"].tobytes().decode(), path)
            _check_report(header, model)
            yield _function(model, header, arrays), arrays["residuals"], header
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


def _check_report(header: dict[str, Any], model: FactoredMDP) -> None:
    gain = header.get("gain")
    if model.criterion == "average":
        _expect(type(gain) in (int, float) and math.isfinite(header["gain"]), "a finite gain")
    else:
        _expect(gain is None, "no gain, since the model's criterion is not the average")
    _expect(header.get("expectations", "exact") in ("exact", "sampled"), "exact or sampled expectations")


def _function(model: FactoredMDP, header: dict[str, Any], arrays: dict[str, Any]) -> SavedFunction:
    weights = arrays["weights"].astype(float, casting="safe")
    steps = (model.horizon,) if model.horizon else ()
    # At discount 1, a table gives -inf to the states in which no policy is sure to end.
    is_endless = (weights == -np.inf) & ("actions" in arrays and model.discount == 1 and not steps)
    _expect((np.isfinite(weights) | is_endless).all(), "finite weights")
    if "actions" in arrays:
        listed = arrays["states"].T if "states" in arrays else None
        table = arrays["actions"]
        _expect(listed is None or (len(listed) == model.n_variables and listed.dtype.kind in "iu"), "whole states")
        n = model.n_states if listed is None else listed.shape[1]
        _expect(weights.shape == table.shape == (*steps, n), "a value and an action for each state")
        _expect(
            table.dtype.kind in "iu" and table.min() >= 0 and table.max() < model.n_actions,
            "the model's actions",
        )
        kind = TableWithBasis if header["planner"] == "FVI" else TabularValue
        return kind(model, listed, weights, table)
    if "functions" in header:
        tables = [Table(tuple(entry["scope"]), np.array(entry["table"], dtype=float)) for entry in header["functions"]]
        shapes = [tuple(model.sizes[variable] for variable in table.scope) for table in tables]
        _expect([table.values.shape for table in tables] == shapes, "basis tables that fit their scopes")
        _expect(all(min(table.scope, default=0) >= 0 for table in tables), "the model's variables")
        basis = Basis.of_functions(model, tables)
    else:
        conjunctions = [tuple((variable, value) for variable, value in pairs) for pairs in header["conjunctions"]]
        entries = enumerate(header.get("gauges", []))
        gauges = [_gauge(model, entry, arrays[f"gauge_{number}"]) for number, entry in entries]
        _check_literals(model, conjunctions, gauges)
        basis = Basis(model, conjunctions, gauges=gauges)
        _expect(basis.conjunctions == conjunctions, "distinct conjunctions, in order")
        scopes = map(basis.variables_of, conjunctions)
        _expect(all(len(set(scope)) == len(scope) for scope in scopes), "conjunctions that read each variable once")
    _expect(weights.shape == (*steps, len(basis)), "one weight for each feature")
    return LinearValue(basis, weights)


def _check_literals(model: FactoredMDP, conjunctions: list[Conjunction], gauges: list[Gauge]) -> None:
    sizes = [*model.sizes, *(len(gauge.labels) for gauge in gauges)]
    sums = {source for source, gauge in enumerate(gauges, model.n_variables) if gauge.increments is not None}
    for conjunction in conjunctions:
        _expect(all(source >= 0 and 0 <= value < sizes[source] for source, value in conjunction), "the model's values")
        _expect(len(conjunction) == 1 or sums.isdisjoint(dict(conjunction)), "functions of sums that stand alone")


def _gauge_entry(gauge: Gauge) -> dict[str, Any]:
    increments = gauge.increments and [adds.tolist() for adds in gauge.increments]
    return {"scope": gauge.scope, "labels": gauge.labels, "increments": increments}


def _gauge(model: FactoredMDP, entry: dict[str, Any], table: Any) -> Gauge:
    scope, labels, increments = tuple(entry["scope"]), tuple(map(str, entry["labels"])), None
    _expect(scope and min(scope) >= 0, "the model's variables")
    shape = [model.sizes[variable] for variable in scope]
    if entry["increments"] is not None:
        increments = tuple(np.array(adds).astype(np.int64, casting="safe") for adds in entry["increments"])
        _expect([adds.shape for adds in increments] == [(size,) for size in shape], "an increment for each value")
        _expect(all(adds.min() == 0 for adds in increments), "increments from 0")
        shape = [1 + sum(int(adds.max()) for adds in increments)]
    _expect(table.shape == (*shape, len(labels)) and np.isfinite(table).all(), "finite gauges that fit their scopes")
    return Gauge(scope, table.astype(float, casting="safe"), labels, increments)


def _expect(holds: object, what: str) -> None:
    if not holds:
        raise ValueError(f"expected {what}")

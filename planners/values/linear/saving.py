"""A basis as plain data, for a plan's file. The file's word for a feature table is "gauge"."""

from typing import Any

import numpy as np

from factored_gym.model import FactoredMDP
from factored_gym.model.expectation import Conjunction, FeatureTable
from factored_gym.model.factors import Table
from factored_gym.planners.values.linear.basis import Basis
from factored_gym.planners.values.protocol import Saved
from factored_gym.support.files import expect


def saved_basis(basis: Basis) -> Saved:
    """Its conjunctions and feature tables, or else its functions."""
    if basis.functions is not None:
        functions = [{"scope": table.scope, "table": table.values.tolist()} for table in basis.functions]
        return Saved({"functions": functions}, {})
    header = {"conjunctions": basis.conjunctions, "gauges": list(map(_feature_table_entry, basis.feature_tables))}
    return Saved(header, {f"gauge_{number}": each.table for number, each in enumerate(basis.feature_tables)})


def loaded_basis(model: FactoredMDP, saved: Saved) -> Basis:
    """The inverse of `saved_basis`. Raises ValueError for damaged data."""
    header, arrays = saved
    if "functions" in header:
        tables = [Table(tuple(entry["scope"]), np.array(entry["table"], dtype=float)) for entry in header["functions"]]
        shapes = [tuple(model.sizes[variable] for variable in table.scope) for table in tables]
        expect([table.values.shape for table in tables] == shapes, "basis tables that fit their scopes")
        expect(all(min(table.scope, default=0) >= 0 for table in tables), "the model's variables")
        basis = Basis.of_functions(model, tables)
    else:
        conjunctions = [tuple((variable, value) for variable, value in pairs) for pairs in header["conjunctions"]]
        entries = enumerate(header.get("gauges", []))
        feature_tables = [_feature_table(model, entry, arrays[f"gauge_{number}"]) for number, entry in entries]
        _check_literals(model, conjunctions, feature_tables)
        basis = Basis(model, conjunctions, feature_tables=feature_tables)
        expect(basis.conjunctions == conjunctions, "distinct conjunctions, in order")
        scopes = map(basis.variables_of, conjunctions)
        expect(all(len(set(scope)) == len(scope) for scope in scopes), "conjunctions that read each variable once")
    return basis


def _check_literals(model: FactoredMDP, conjunctions: list[Conjunction], feature_tables: list[FeatureTable]) -> None:
    sizes = [*model.sizes, *(len(feature_table.labels) for feature_table in feature_tables)]
    sums = {
        source
        for source, feature_table in enumerate(feature_tables, model.n_variables)
        if feature_table.increments is not None
    }
    for conjunction in conjunctions:
        expect(all(source >= 0 and 0 <= value < sizes[source] for source, value in conjunction), "the model's values")
        expect(len(conjunction) == 1 or sums.isdisjoint(dict(conjunction)), "functions of sums that stand alone")


def _feature_table_entry(feature_table: FeatureTable) -> dict[str, Any]:
    increments = feature_table.increments and [adds.tolist() for adds in feature_table.increments]
    return {"scope": feature_table.scope, "labels": feature_table.labels, "increments": increments}


def _feature_table(model: FactoredMDP, entry: dict[str, Any], table: Any) -> FeatureTable:
    scope, labels, increments = tuple(entry["scope"]), tuple(map(str, entry["labels"])), None
    expect(scope and min(scope) >= 0, "the model's variables")
    shape = [model.sizes[variable] for variable in scope]
    if entry["increments"] is not None:
        increments = tuple(np.array(adds).astype(np.int64, casting="safe") for adds in entry["increments"])
        expect([adds.shape for adds in increments] == [(size,) for size in shape], "an increment for each value")
        expect(all(adds.min() == 0 for adds in increments), "increments from 0")
        shape = [1 + sum(int(adds.max()) for adds in increments)]
    expect(
        table.shape == (*shape, len(labels)) and np.isfinite(table).all(), "finite feature tables that fit their scopes"
    )
    return FeatureTable(scope, table.astype(float, casting="safe"), labels, increments)

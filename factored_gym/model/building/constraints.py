"""Checks the budgets on joint actions, and gives each action variable the tables by which planners set it."""

import math
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from factored_gym.model.building.units import ROUNDING, as_written, in_units
from factored_gym.model.building.weights import check_weight, is_number, weighted
from factored_gym.model.building.wiring import Wiring
from factored_gym.model.declarations import Budget
from factored_gym.model.factors import Case, Factor, Limit, Table
from factored_gym.model.nodes import Nodes, Weight
from factored_gym.model.table_memory import require_table_memory
from factored_gym.support.arrays import Floats
from factored_gym.support.errors import ModelError

_EXACT_INTEGERS = 2**53  # up to here double precision adds them without rounding
_TABULATED_CELLS = 1 << 12  # a budget over no more cells also excuses the rows of tables that it rules out


def limit_of(wiring: Wiring, budget: Budget, where: str) -> Limit:
    """A budget with its names resolved, and its action variables counted in whole units."""
    nodes, terms = wiring.nodes, wiring.scope(budget.terms, where)
    asked = budget.terms.values() if isinstance(budget.terms, Mapping) else (1,) * len(terms)
    weights, spent, given = [], {}, {}
    for node, weight in zip(terms, asked, strict=True):
        weights.append(check_weight(weight, nodes.name(node), nodes.values[node], where, whole=False))
        if node in nodes.decisions:
            spent[node] = _numbers(nodes, node, where, weights[-1])
        else:
            given[node] = _known_numbers(nodes, node, where, weights[-1])
    if not spent:
        raise ModelError(f"{where} names no action variable, so no choice of actions can change it")
    if budget.at_most is None and budget.at_least is None:
        raise ModelError(f"{where} has no limit: give at_most, at_least or both")
    at_least = _bound(wiring, budget.at_least, -math.inf, f"{where}, at_least")
    at_most = _bound(wiring, budget.at_most, math.inf, f"{where}, at_most")
    limits = np.concatenate([as_written(bound.values).ravel() for bound in (at_least, at_most)])
    limits = limits[np.isfinite(limits)]
    least = [float(term.min()) for term in spent.values()]
    size = sum(map(abs, least)) + sum(float(np.abs(term).max()) for term in given.values())
    reach = size + float(np.abs(limits).max())
    if not math.isfinite(2 * reach + sum(float(np.ptp(term)) for term in spent.values())):
        raise ModelError(f"{where}: its weighted values are too large to add up")
    counts, unit, error = in_units(list(spent.values()), reach)
    is_whole = reach < _EXACT_INTEGERS and not np.any(np.concatenate([limits, *spent.values(), *given.values()]) % 1)

    def widened(bound: Table, sign: int) -> Table:
        values = as_written(bound.values)
        rounding = 0 if is_whole else ROUNDING * (np.abs(values) + size)
        return Table(bound.scope, np.asarray(values + sign * (rounding + error)))

    return Limit(
        terms,
        tuple(weights),
        dict(zip(spent, counts, strict=True)),
        unit,
        (Table((), np.array(math.fsum(least))), *(Table((node,), term) for node, term in given.items())),
        at_least,
        at_most,
        (widened(at_least, -1), widened(at_most, 1)),
    )


def as_condition(nodes: Nodes, limit: Limit) -> Table | None:
    """The budget as a table of truth values, if that is small."""
    scope = tuple(dict.fromkeys((*limit.terms, *limit.at_least.scope, *limit.at_most.scope)))
    if nodes.n_cells(scope) > _TABULATED_CELLS:
        return None
    positions = {node: nodes.grid(node, scope) for node in scope}
    (low, high), count = limit.counts(positions), sum(adds[positions[node]] for node, adds in limit.increments.items())
    return Table(scope, np.array(np.broadcast_to((low <= count) & (count <= high), nodes.shape(scope))))


def setting_factor(nodes: Nodes, node: int) -> Factor:
    """An action variable as a node that is "drawn" for certain: its first value by default, any other by override."""
    require_table_memory(nodes.sizes[node] ** 2, f"action variable {nodes.name(node)!r}", 1)
    first, *others = (Table((), row.copy()) for row in np.eye(nodes.sizes[node]))
    return Factor(first, tuple(Case((), table) for table in others))


def _bound(wiring: Wiring, given: Any, default: float, where: str) -> Table:
    if given is None or is_number(given):
        return Table((), np.array(default if given is None else float(given)))
    if isinstance(given, Real):
        raise ModelError(f"{where} must be a finite number or a name, got {given!r}")
    node = wiring.node(given, where)
    return Table((node,), _known_numbers(wiring.nodes, node, where))


def _known_numbers(nodes: Nodes, node: int, where: str, weight: Weight = 1) -> Floats:
    if node >= nodes.n_known:
        raise ModelError(
            f"{where} cannot read {nodes.name(node)!r}. A budget adds up action variables, state variables and sums "
            "of state variables, and its limit is a number or one of the last two"
        )
    return _numbers(nodes, node, where, weight)


def _numbers(nodes: Nodes, node: int, where: str, weight: Weight) -> Floats:
    """What a term adds at each of its values."""
    written = as_written(weight).tolist()
    with np.errstate(over="ignore"):
        return weighted(
            tuple(written) if isinstance(weight, tuple) else written, nodes.name(node), nodes.values[node], where
        )

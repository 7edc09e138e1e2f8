"""Checks the budgets on joint actions, and gives each action variable the tables by which planners set it."""

import math
from collections.abc import Mapping
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np

from factored_gym.model.building.weights import check_weight, is_number, weighted
from factored_gym.model.building.wiring import Wiring
from factored_gym.model.declarations import Budget
from factored_gym.model.factors import Case, Factor, Limit, Table
from factored_gym.model.nodes import Nodes, Weight
from factored_gym.model.table_memory import require_table_memory
from factored_gym.support.arrays import Floats
from factored_gym.support.errors import ModelError

_FINEST_UNIT = 10**6  # a weighted value is read as the nearest fraction with at most this denominator
_LARGEST_COUNT = 2**52  # counts are compared with limits in double precision
_TABULATED_CELLS = 1 << 12  # a budget over no more cells also excuses the rows of tables that it rules out


def limit_of(wiring: Wiring, budget: Budget, where: str) -> Limit:
    """A budget with its names resolved, and its action variables counted in whole units."""
    nodes, terms = wiring.nodes, wiring.scope(budget.terms, where)
    asked = budget.terms.values() if isinstance(budget.terms, Mapping) else (1,) * len(terms)
    weights, spent, given = [], {}, {}
    for node, weight in zip(terms, asked, strict=True):
        weights.append(check_weight(weight, nodes.name(node), nodes.values[node], where, whole=False))
        if node in nodes.decisions:
            spent[node] = weighted(weights[-1], nodes.name(node), nodes.values[node], where)
        else:
            given[node] = _known_numbers(nodes, node, where, weights[-1])
    if not spent:
        raise ModelError(f"{where} names no action variable, so no choice of actions can change it")
    if budget.at_most is None and budget.at_least is None:
        raise ModelError(f"{where} has no limit: give at_most, at_least or both")
    rises = [[Fraction(n).limit_denominator(_FINEST_UNIT) for n in term - term.min()] for term in spent.values()]
    scale = math.lcm(*(rise.denominator for term in rises for rise in term))
    unit = Fraction(math.gcd(*(int(rise * scale) for term in rises for rise in term)) or 1, scale)
    if sum(map(max, rises)) / unit > _LARGEST_COUNT:
        raise ModelError(f"{where}: its weighted values have no common unit; round the weights")
    return Limit(
        terms,
        tuple(weights),
        {node: np.array([int(rise / unit) for rise in term]) for node, term in zip(spent, rises, strict=True)},
        float(unit),
        (Table((), np.array(sum(term.min() for term in spent.values()))), *(Table((n,), v) for n, v in given.items())),
        _bound(wiring, budget.at_least, -math.inf, f"{where}, at_least"),
        _bound(wiring, budget.at_most, math.inf, f"{where}, at_most"),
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
    return weighted(weight, nodes.name(node), nodes.values[node], where)

"""Checks the budgets on joint actions, and gives each action variable the tables by which planners set it."""

import math
from collections.abc import Mapping
from fractions import Fraction
from numbers import Real
from typing import Any

import numpy as np

from factored_gym.model.building.wiring import Wiring
from factored_gym.model.declarations import Budget
from factored_gym.model.factors import Case, Factor, Limit, Table
from factored_gym.model.nodes import Nodes
from factored_gym.model.tabulation import require_table_memory
from factored_gym.model.values import is_numeric
from factored_gym.support.arrays import Floats
from factored_gym.support.errors import ModelError

_FINEST_UNIT = 10**6  # a weighted value is read as the nearest fraction with at most this denominator
_LARGEST_COUNT = 2**52  # counts are compared with limits in double precision
_TABULATED_CELLS = 1 << 12  # a budget over no more cells also excuses the rows of tables that it rules out


def limit_of(wiring: Wiring, budget: Budget, where: str) -> Limit:
    """A budget with its names resolved, and its action variables counted in whole units."""
    nodes, terms = wiring.nodes, wiring.scope(budget.terms, where)
    weights = tuple(budget.terms.values()) if isinstance(budget.terms, Mapping) else (1,) * len(terms)
    spent, given = {}, {}
    for node, weight in zip(terms, weights, strict=True):
        if not _is_number(weight):
            raise ModelError(f"{where}: the weight of {nodes.name(node)!r} must be a finite number, got {weight!r}")
        if node in nodes.decisions:
            spent[node] = float(weight) * _numbers(nodes, node, where)
        else:
            given[node] = float(weight) * _known_numbers(nodes, node, where)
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
        tuple(weight if isinstance(weight, int) else float(weight) for weight in weights),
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
    if given is None or _is_number(given):
        return Table((), np.array(default if given is None else float(given)))
    if isinstance(given, Real):
        raise ModelError(f"{where} must be a finite number or a name, got {given!r}")
    node = wiring.node(given, where)
    return Table((node,), _known_numbers(wiring.nodes, node, where))


def _known_numbers(nodes: Nodes, node: int, where: str) -> Floats:
    if node >= nodes.n_known:
        raise ModelError(
            f"{where} cannot read {nodes.name(node)!r}. A budget adds up action variables, state variables and sums "
            "of state variables, and its limit is a number or one of the last two"
        )
    return _numbers(nodes, node, where)


def _numbers(nodes: Nodes, node: int, where: str) -> Floats:
    values = nodes.values[node]
    if not is_numeric(values) and len(values) > 2:
        raise ModelError(
            f"{where} cannot count {nodes.name(node)!r}, whose values are names. Give it numbers, or use fg.Constraint"
        )
    return np.array(values if is_numeric(values) else range(len(values)), dtype=float)


def _is_number(value: Any) -> bool:
    magnitude: Any = abs(value) if isinstance(value, Real) and not isinstance(value, bool) else math.inf
    return bool(magnitude < 1e308)

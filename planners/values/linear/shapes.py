"""Features that follow what a variable means: ramps for ordered values.

A *ramp* is max(x - k, 0) for a *knot* k. Ramps at a few knots span the piecewise linear functions, so a queue of 1,000
places costs about what one of 10 does.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from factored_gym.model import FactoredMDP
from factored_gym.model.expectation import Conjunction, FeatureTable
from factored_gym.planners.values.linear.basis import Basis
from factored_gym.planners.values.linear.basis_choice import graph_scopes
from factored_gym.support.arrays import Floats
from factored_gym.support.memory import require_memory

_FEW_VALUES = 8  # up to here an indicator for each value costs no more than ramps
_EVEN_KNOTS = 4  # parts of the range, for what the knots near 0 leave far apart
_FINE_RATIO = 1.15  # between knots, where the slope itself is the decision, as a seat's price is
_MOST_KINKS = 4  # of one reward table. With more it is a curve, which the other knots follow well enough
_PAIR_KNOTS = 5, 4, 3, 2, 1  # for each variable of a pair: the first of these that the budget allows

Literal = tuple[int, int]


def ordered_variables(model: FactoredMDP) -> list[int]:
    """Those whose values are numbers, and many."""
    values = model.variables.values()
    return [v for v, own in enumerate(values) if len(own) > _FEW_VALUES and not isinstance(own[0], str)]


def shaped_basis(model: FactoredMDP, budget: int, ignored: Sequence[int] = (), *, with_pairs: bool = True) -> Basis:
    """Ramps for the ordered variables and indicators for the others, then pairs of these up to about `budget`.

    No feature reads an `ignored` variable. The tables have more knots than the features use, for growth to pick from.
    """
    ordered = [v for v in ordered_variables(model) if v not in ignored]
    knots = {v: _knots(model, v) for v in ordered}
    fine = {v: _distinct([*knots[v], *_near_zero(model, v, _FINE_RATIO)], model.sizes[v]) for v in ordered}
    if not with_pairs and sum(model.sizes[v] for v in ordered) <= budget // 2:
        fine = {v: _distinct([*knots[v], *range(model.sizes[v])], model.sizes[v]) for v in ordered}
    feature_tables = [
        _ramps(v, model.variable_names[v], _numbers(model, v), _numbers(model, v)[fine[v]]) for v in ordered
    ]
    if not with_pairs and sum(map(len, fine.values())) <= budget:
        knots = fine
    sources = dict(zip(ordered, itertools.count(model.n_variables)))

    def literals(v: int, most: int | None = None) -> list[Literal]:
        if v in ignored:
            return []
        if v not in sources:
            return [(v, value) for value in range(1, model.sizes[v])]
        return [(sources[v], column) for column in range(len(knots[v]))[:most]]

    def products(scopes: Iterable[tuple[int, ...]], most: int) -> list[Conjunction]:
        parts = (itertools.product(*(literals(v, most) for v in scope)) for scope in scopes)
        return [tuple(sorted(product)) for part in parts for product in part]

    conjunctions: list[Conjunction] = [(literal,) for v in range(model.n_variables) for literal in literals(v)]
    if with_pairs:
        scopes, cells = graph_scopes(model, np.inf)
        linked = sorted({pair for scope in scopes for pair in itertools.combinations(sorted(scope), 2)})
        plain = [scope for scope in scopes if len(scope) > 2 and sources.keys().isdisjoint(scope)]
        conjunctions += products(plain, 1) + [cell for cell in cells if not set(ignored) & set(dict(cell))]
        conjunctions += products(*_affordable_pairs(model, linked, literals, budget - len(conjunctions)))
    return Basis(model, conjunctions, feature_tables=feature_tables)


def ramps_of(model: FactoredMDP, variables: Sequence[int], patterns: Sequence[int]) -> list[FeatureTable]:
    """Ramps for each ordered variable, at the knots of its pattern: a variable with the same values."""
    knots = {pattern: _numbers(model, pattern)[_knots(model, pattern)] for pattern in set(patterns)}
    pairs = zip(variables, patterns, strict=True)
    return [_ramps(v, model.variable_names[v], _numbers(model, v), knots[pattern]) for v, pattern in pairs]


def _affordable_pairs(
    model: FactoredMDP, linked: list[tuple[int, int]], literals: Callable[[int, int], list[Literal]], room: int
) -> tuple[list[tuple[int, int]], int]:
    """All pairs if they fit with two knots each, or else those that the graph links; and how many knots fit."""
    for most in _PAIR_KNOTS:
        counts = np.array([len(literals(v, most)) for v in range(model.n_variables)])
        if most > 1 and (counts.sum() ** 2 - counts @ counts) // 2 <= room:
            return list(itertools.combinations(np.flatnonzero(counts).tolist(), 2)), most
    for most in _PAIR_KNOTS:
        costs = np.array([len(literals(a, most)) * len(literals(b, most)) for a, b in linked], dtype=np.int64)
        if costs.sum() <= room:
            break
    order = np.argsort(costs, kind="stable")
    return [linked[k] for k in order[np.cumsum(costs[order]) <= room]], most


def _numbers(model: FactoredMDP, variable: int) -> Floats:
    return np.asarray(model.factors.nodes.values[variable], dtype=float)


def _knots(model: FactoredMDP, variable: int) -> list[int]:
    """Positions, the most useful first. Values change fastest near an empty queue or shelf, so knots crowd there."""
    size = model.sizes[variable]
    even = np.linspace(0, size - 1, _EVEN_KNOTS + 1)[1:-1].tolist()
    return _distinct([0, *_kinks(model, variable), *_near_zero(model, variable, 2), *even, size - 2], size)


def _near_zero(model: FactoredMDP, variable: int, ratio: float) -> list[float]:
    """Positions on both sides of the value 0, whose distances from it grow by this ratio."""
    zero, count = int(np.abs(_numbers(model, variable)).argmin()), math.ceil(math.log(model.sizes[variable], ratio))
    return [zero + sign * (int(ratio**power) - 1) for power in range(count) for sign in (1, -1)]


def _kinks(model: FactoredMDP, node: int) -> list[int]:
    """Where a reward or a terminal condition on this node alone bends or jumps."""
    tables = [*(table for factor in model.factors.rewards for table in factor.tables), *model.factors.terminals]
    found = []
    for table in tables:
        if table.scope in ((node,), (model.factors.nodes.first_next + node,)):
            slopes = np.diff(table.values.astype(float)) / np.diff(_numbers(model, node))
            bends = 1 + np.flatnonzero(~np.isclose(slopes[1:], slopes[:-1]))
            found += bends.tolist() if len(bends) <= _MOST_KINKS else []
    return found


def _distinct(knots: Iterable[float], size: int) -> list[int]:
    """A ramp from the last position would be 0 everywhere."""
    return list(dict.fromkeys(int(knot) for knot in knots if 0 <= knot < size - 1))


def _ramps(variable: int, name: str, values: Floats, knots: Floats) -> FeatureTable:
    def label(at: float) -> str:
        return f"max({name} {'-+'[at < 0]} {abs(at):g}, 0)" if at else f"max({name}, 0)"

    # The table, and the columns of it that a basis uses.
    require_memory(16 * values.size * len(knots), f"{len(knots)} ramps over the {values.size:,} values of {name!r}")
    table = values[..., None] - knots
    np.maximum(table, 0, out=table)
    return FeatureTable((variable,), table, tuple(map(label, knots.tolist())))

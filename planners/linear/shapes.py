"""Features that follow what a variable means: ramps for ordered values, and for sums of many variables.

A *ramp* is max(x - k, 0) for a *knot* k. Ramps at a few knots span the piecewise linear functions, so a queue of 1,000
places costs about what one of 10 does.
"""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce

import numpy as np

from factored_gym.model import FactoredMDP
from factored_gym.model.expectation import Conjunction, Gauge
from factored_gym.model.nodes import SumRule
from factored_gym.planners.linear.basis import Basis, independent_cells
from factored_gym.planners.linear.basis_choice import graph_scopes, parents_of
from factored_gym.planners.linear.pipelines import pipeline_sums
from factored_gym.support.arrays import Floats, Ints

_FEW_VALUES = 8  # up to here an indicator for each value costs no more than ramps
_EVEN_KNOTS = 4  # parts of the range, for what the knots near 0 leave far apart
_FINE_RATIO = 1.15  # between knots, where the slope itself is the decision, as a seat's price is
_MOST_KINKS = 4  # of one reward table. With more it is a curve, which the other knots follow well enough
_PAIR_KNOTS = 5, 4, 3, 2, 1  # for each variable of a pair: the first of these that the budget allows
_PIPELINE_KNOTS = 20  # the best level lies anywhere in the range, and an order is as good as its nearest knot
_LARGEST_PIPELINE_TABLE = 5000  # cells. A larger sum is convolved, and its ramps then cannot be parts of products
_WIDEST_SCOPE = 10  # variables: the functions of more would not fit any budget
_LEAST_TERMS = 4  # of a sum that gets ramps. Pairs and triples cover a shorter one
_MOST_SUMS, _SUM_KNOTS = 4, 6  # each costs a convolution for every state and action

Literal = tuple[int, int]


def ordered_variables(model: FactoredMDP) -> list[int]:
    """Those whose values are numbers, and many."""
    values = model.variables.values()
    return [v for v, own in enumerate(values) if len(own) > _FEW_VALUES and not isinstance(own[0], str)]


def shaped_basis(model: FactoredMDP, budget: int, ignored: Sequence[int] = (), *, with_pairs: bool = True) -> Basis:
    """Ramps for the ordered variables and indicators for the others, then pairs of these up to about `budget`.

    No feature reads an `ignored` variable. The gauges have more knots than the features use, for growth to pick from.
    """
    ordered = [v for v in ordered_variables(model) if v not in ignored]
    knots = {v: _knots(model, v) for v in ordered}
    fine = {v: _distinct([*knots[v], *_near_zero(model, v, _FINE_RATIO)], model.sizes[v]) for v in ordered}
    if not with_pairs and sum(model.sizes[v] for v in ordered) <= budget // 2:
        fine = {v: _distinct([*knots[v], *range(model.sizes[v])], model.sizes[v]) for v in ordered}
    gauges = [_ramps((v,), model.variable_names[v], _numbers(model, v), _numbers(model, v)[fine[v]]) for v in ordered]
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
    for stock, gauge in _pipeline_gauges(model, ordered, ignored):
        ramps = [(model.n_variables + len(gauges), column) for column in range(len(gauge.labels))]
        gauges.append(gauge)
        conjunctions += [(ramp,) for ramp in ramps]
        if (
            with_pairs and gauge.increments is None
        ):  # what else moves the stock, such as a season, shifts its best level
            others = [v for v in parents_of(model)[stock] if v not in gauge.scope and v not in sources]
            conjunctions += [(literal, ramp) for v in others for literal in literals(v) for ramp in ramps[::2]]
    if with_pairs:
        scopes, cells = graph_scopes(model, np.inf)
        linked = sorted({pair for scope in scopes for pair in itertools.combinations(sorted(scope), 2)})
        plain = [scope for scope in scopes if len(scope) > 2 and sources.keys().isdisjoint(scope)]
        conjunctions += products(plain, 1) + [cell for cell in cells if not set(ignored) & set(dict(cell))]
        conjunctions += products(*_affordable_pairs(model, linked, literals, budget - len(conjunctions)))
    return Basis(model, conjunctions, gauges=gauges)


def ramps_of(model: FactoredMDP, variables: Sequence[int], patterns: Sequence[int]) -> list[Gauge]:
    """Ramps for each ordered variable, at the knots of its pattern: a variable with the same values."""
    knots = {pattern: _numbers(model, pattern)[_knots(model, pattern)] for pattern in set(patterns)}
    pairs = zip(variables, patterns, strict=True)
    return [_ramps((v,), model.variable_names[v], _numbers(model, v), knots[pattern]) for v, pattern in pairs]


def with_sums(basis: Basis) -> Basis:
    """The basis with ramps of the model's long sums of state variables, or itself if there are none."""
    model, nodes, found = basis.model, basis.model.factors.nodes, dict[tuple[int, ...], Gauge]()
    for node, rule in sorted(nodes.sums.items(), key=lambda item: -len(item[1].terms)):
        terms = tuple(term - nodes.first_next if term >= nodes.first_next else term for term in rule.terms)
        of_states = all(t < nodes.n_variables for t in rule.terms) or min(rule.terms, default=0) >= nodes.first_next
        if of_states and len(set(terms)) == len(terms) >= _LEAST_TERMS and type(rule) is SumRule:
            totals = np.arange(rule.totals[-1] + 1.0)
            values = np.interp(totals, rule.totals, np.asarray(nodes.values[node], dtype=float))
            kinks = np.searchsorted(totals, rule.totals[_kinks(model, node)])
            knots = _distinct([*kinks, *np.linspace(0, len(totals) - 1, _SUM_KNOTS + 1)[1:-1]], len(totals))
            gauge = _ramps(terms, str(nodes.names_of([node])[0]), values, values[knots[:_SUM_KNOTS]], rule.increments)
            found.setdefault(terms, gauge)
    added = [gauge for gauge in found.values() if gauge.labels][:_MOST_SUMS]
    first = model.n_variables + len(basis.gauges)
    ramps = [((source, k),) for source, gauge in enumerate(added, first) for k in range(len(gauge.labels))]
    return Basis(model, basis.conjunctions + ramps, gauges=[*basis.gauges, *added]) if added else basis


def with_whole_scopes(basis: Basis, budget: int) -> Basis:
    """The basis with every function of what each small transition table reads, overrides too; the smallest first."""
    model, ramped = basis.model, {variable for gauge in basis.gauges for variable in gauge.scope}
    tables = (table for factor in model.factors.transitions for table in factor.tables)
    scopes = {tuple(sorted(model.factors.state_variables(table.scope, _WIDEST_SCOPE))) for table in tables}
    cells = set(basis.conjunctions)
    for scope in sorted(scopes, key=lambda scope: (model.factors.nodes.n_cells(scope), scope)):
        if ramped.isdisjoint(scope) and len(cells) + model.factors.nodes.n_cells(scope) <= budget:
            cells.update(independent_cells(scope, model.sizes))
    return basis.with_conjunctions(cells) if len(cells) > len(basis) else basis


def _pipeline_gauges(model: FactoredMDP, stocks: list[int], ignored: Sequence[int]) -> Iterator[tuple[int, Gauge]]:
    """Evenly spaced ramps of each stock plus what is on its way there."""
    for stock, weights in pipeline_sums(model, stocks):
        scope, terms = tuple(weights), [weight * _numbers(model, v) for v, weight in weights.items()]
        if not set(ignored).isdisjoint(scope):
            continue
        signs = {1: " + ", -1: " - "}
        name = "".join(signs.get(w, f" {w:+d} * ") + model.variable_names[v] for v, w in weights.items())[3:]
        low, high = sum(map(np.min, terms)), sum(map(np.max, terms))
        knots = np.unique(np.linspace(low, high, _PIPELINE_KNOTS + 1)[:-1].round())
        if model.factors.nodes.n_cells(scope) <= _LARGEST_PIPELINE_TABLE:
            yield stock, _ramps(scope, name, reduce(np.add.outer, terms), knots)
        elif all(np.array_equal(term, term.round()) for term in terms) and high - low <= _LARGEST_PIPELINE_TABLE:
            increments = tuple((term - term.min()).astype(np.int64) for term in terms)
            yield stock, _ramps(scope, name, np.arange(low, high + 1, dtype=float), knots, increments)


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


def _ramps(
    scope: tuple[int, ...], name: str, values: Floats, knots: Floats, increments: tuple[Ints, ...] | None = None
) -> Gauge:
    def label(at: float) -> str:
        return f"max({name} {'-+'[at < 0]} {abs(at):g}, 0)" if at else f"max({name}, 0)"

    table = np.maximum(values[..., None] - knots, 0)
    return Gauge(scope, table, tuple(map(label, knots.tolist())), increments)

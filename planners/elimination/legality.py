"""The rules on joint actions as local tables over state variables and action variables, numbered as nodes.

A rule is kept exactly by a *condition*, which must be narrow. A budget of any width can instead be *relaxed*: its slack
is a sum of narrow tables, and is not negative for a legal action. So for any multiplier λ ≥ 0, the maximum of
Q - V + λ · slack over all actions is at least that of Q - V over the legal ones.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from factored_gym.model.factors import Limit, Table
from factored_gym.model.nodes import Nodes, Scope, SumRule
from factored_gym.planners.elimination.bucket_tree import TooWideError
from factored_gym.support.arrays import Floats

_MOST_CELLS = 1 << 24  # of one condition: far more than a linear program can hold
_NARROW_LIMIT = 64  # cells: a limit over no more is one table, rounded to whole counts, which is tighter

Slack = list[Table]
"""Tables whose sum is not negative wherever the action is legal."""


def without_sums(nodes: Nodes, condition: Table) -> Table:
    """The same condition over the variables that its sums add up."""
    axes = _axes(nodes, condition.scope)
    holds = condition.values[tuple(nodes.grid(node, axes) for node in condition.scope)]
    return Table(axes, np.broadcast_to(holds, nodes.shape(axes)))


def budget_condition(nodes: Nodes, limit: Limit, count: int | None = None) -> Table:
    """Where a budget is kept. With the `count` that an action spends, it reads only the state."""
    axes = _axes(nodes, (*_read_by(limit), *(limit.increments if count is None else ())))
    low, high = limit.counts({node: nodes.grid(node, axes) for node in _read_by(limit)})
    spent = sum(adds[nodes.grid(node, axes)] for node, adds in limit.increments.items()) if count is None else count
    return Table(axes, np.broadcast_to((low <= spent) & (spent <= high), nodes.shape(axes)))


def for_action(nodes: Nodes, rule: Table | Limit, positions: Mapping[int, int]) -> Table:
    """The states in which one joint action keeps a budget, or a condition that is `without_sums`."""
    if isinstance(rule, Limit):
        return budget_condition(nodes, rule, sum(adds[positions[node]] for node, adds in rule.increments.items()))
    holds = rule.values[tuple(positions.get(node, slice(None)) for node in rule.scope)]
    return Table(tuple(node for node in rule.scope if node not in positions), np.asarray(holds))


def budget_slacks(nodes: Nodes, limit: Limit) -> Iterator[Slack]:
    """One for each of the budget's limits, in multiples of its largest cost: counts can be too large for a solver."""
    largest = max(1, *(int(adds.max()) for adds in limit.increments.values()))
    spent = [Table((node,), 1.0 * adds) for node, adds in limit.increments.items()]
    for side, (sign, bound) in enumerate(zip((-1, 1), limit.lenient, strict=True)):
        if np.isinf(bound.values).any():
            continue
        if nodes.n_cells(axes := nodes.without_sums(_read_by(limit))) <= _NARROW_LIMIT:
            counts = limit.counts({node: nodes.grid(node, axes) for node in _read_by(limit)})[side]
            most = sum(table.values.max() for table in spent)
            counts = np.minimum(counts, most) if sign > 0 else np.maximum(counts, 0)
            room = [Table(axes, np.broadcast_to(sign * counts, nodes.shape(axes)))]
        else:
            parts = _scaled([bound], sign / limit.unit) + _scaled(list(limit.rest), -sign / limit.unit)
            room = [piece for part in parts for piece in _by_term(nodes, part)]
        yield _scaled(room, 1 / largest) + _scaled(spent, -sign / largest)


def tie_slacks(node: int, rule: SumRule) -> Iterator[Slack]:
    """A wide sum of action variables is at least its terms, and at most them."""
    terms = [Table((term,), adds) for term, adds in zip(rule.terms, rule.increments, strict=True)]
    return (_scaled([Table((node,), -rule.totals), *terms], sign) for sign in (1.0, -1.0))


def _by_term(nodes: Nodes, table: Table) -> Iterator[Table]:
    """A multiple of one node's values, as one table for each variable that the node adds up."""
    if not table.scope or table.scope[0] not in nodes.sums:
        yield table
        return
    rule = nodes.sums[table.scope[0]]
    values: Floats = table.values
    slope = (values[-1] - values[0]) / max(rule.totals[-1], 1)
    if not np.allclose(values, values[0] + slope * rule.totals, 0, 1e-12 * np.ptp(values)):  # it counts by value
        yield without_sums(nodes, table)
        return
    yield Table((), np.array(values[0]))
    for term, adds in zip(rule.terms, rule.increments, strict=True):
        yield from _by_term(nodes, Table((term,), slope * adds))


def _scaled(tables: list[Table], factor: float) -> list[Table]:
    return [Table(table.scope, np.asarray(factor * table.values)) for table in tables]


def _read_by(limit: Limit) -> Scope:
    return tuple(node for table in (*limit.rest, limit.at_least, limit.at_most) for node in table.scope)


def _axes(nodes: Nodes, scope: Scope) -> Scope:
    axes = tuple(sorted(nodes.without_sums(scope)))
    if nodes.n_cells(axes) > _MOST_CELLS:
        raise TooWideError("a condition reads a sum of too many variables")
    return axes

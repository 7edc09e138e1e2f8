"""Tells whether two models have the same tables, however those are stored.

Numbers are equal if they differ by no more than the same formula does on two platforms.
"""

from collections.abc import Iterator

import numpy as np

from factored_gym.model.factors import Factor, Factors, Limit, Table, nonzeros
from factored_gym.support.arrays import Floats, Ints

# Numbers may differ by this share of their size, or of their term's range if that is less: a large sum that all of a
# term's rewards share hides nothing. The last few bits never count, unless both numbers are whole.
_ROUNDING, _LAST_BITS = 1e-11, 2.0**-50
_WHOLE_UP_TO = 2.0**53  # beyond it every float is whole


def outline(factors: Factors) -> tuple[list[object], list[object]]:
    """The nodes between the state and the next state, and the rules of the sums among them."""
    nodes = factors.nodes
    between = range(nodes.n_variables, nodes.first_next)
    sums = sorted((nodes.sums | nodes.action_sums).items())
    return (
        [(nodes.name(node), nodes.values[node]) for node in between],
        [(node, rule.terms, rule.weights) for node, rule in sums],
    )


def conditions(factors: Factors) -> Iterator[tuple[object, Table]]:
    """The tables of the budgets' limits and of all conditions, each with a label that says what it is for."""
    for rule in factors.constraints:
        if isinstance(rule, Limit):
            label = rule.terms, tuple(np.array(weight, dtype=float).tolist() for weight in rule.weights)
            yield from ((label, rule.at_least), (label, rule.at_most))
        else:
            yield "constraint", rule
    yield from ((("check", check.actions), check.table) for check in factors.checks)
    yield from (("terminal", table) for table in factors.terminals)
    yield from ((("legal", case.actions), case.table) for case in factors.preconditions)


def spread(factor: Factor) -> float:
    """The range of the numbers in its tables."""
    entries = [table.entries for table in factor.tables]
    return max(float(each.max()) for each in entries) - min(float(each.min()) for each in entries)


def same_tables(ours: Factors, theirs: Factors) -> bool:
    """For the same variables and actions: whether all but the start agrees, outside the rows that one left blank."""
    if len(ours.rewards) != len(theirs.rewards) or outline(ours) != outline(theirs):
        return False
    rules = list(conditions(ours)), list(conditions(theirs))
    if [label for label, _ in rules[0]] != [label for label, _ in rules[1]]:
        return False
    pairs = [(left, right, 0.0) for (_, left), (_, right) in zip(*rules, strict=True)]
    drawn = (factors.transitions + factors.drawn_intermediates for factors in (ours, theirs))
    for first, second in zip(*drawn, strict=True):
        pairs += [(*pair, 1.0) for pair in _paired(first, second, ours.nodes.sizes[-1])]
    for first, second in zip(ours.rewards, theirs.rewards, strict=True):
        scale = min(spread(first), spread(second))
        pairs += [(*pair, scale) for pair in _paired(first, second, ours.nodes.sizes[-1])]
    if any(left.scope != right.scope for left, right, _ in pairs):
        return False
    distinct = {(id(left.cells), id(right.cells), scale): (left, right, scale) for left, right, scale in pairs}
    return all(_agree(*pair) for pair in distinct.values())


def same_measures(ours: Factors, theirs: Factors) -> bool:
    """For the same process: whether both count the same things, and require the same of them."""
    outlines = [(each.reward_names, [name for name, _ in each.measures], each.requirements) for each in (ours, theirs)]
    if outlines[0] != outlines[1]:
        return False
    return all(
        left.scope == right.scope and _agree(left, right, min(spread(first), spread(second)))
        for (_, first), (_, second) in zip(ours.measures, theirs.measures, strict=True)
        for left, right in _paired(first, second, ours.nodes.sizes[-1])
    )


def _paired(first: Factor, second: Factor, n_actions: int) -> set[tuple[Table, Table]]:
    """The tables that the two use under the same action."""
    left, right = ({action: case.table for case in each.cases for action in case.actions} for each in (first, second))
    overridden = left.keys() | right.keys()
    pairs = {(left.get(action, first.default), right.get(action, second.default)) for action in overridden}
    return pairs | {(first.default, second.default)} if len(overridden) < n_actions else pairs


def _agree(left: Table, right: Table, scale: float) -> bool:
    if isinstance(left.cells, np.ndarray) and isinstance(right.cells, np.ndarray) and (left.cells == right.cells).all():
        return True
    blanks = [table.blank for table in (left, right) if table.blank is not None]
    (places, ours), (other_places, theirs) = _given(left, blanks), _given(right, blanks)
    if not np.array_equal(places, other_places):
        return False
    differ = ours != theirs
    if not differ.any():
        return True
    ours, theirs = ours[differ], theirs[differ]
    size = np.minimum(np.abs(ours), np.abs(theirs))
    are_whole = (ours == np.rint(ours)) & (theirs == np.rint(theirs)) & (size < _WHOLE_UP_TO)
    allowed = np.maximum(_ROUNDING * np.minimum(size, scale), _LAST_BITS * size)
    return bool(np.all((np.abs(ours / 2 - theirs / 2) <= allowed / 2) & ~are_whole))  # halves cannot overflow


def _given(table: Table, blanks: list[np.ndarray]) -> tuple[Ints, Floats]:
    places, numbers = nonzeros(table.cells)
    for blank in blanks:
        kept = ~blank.ravel()[places // (table.cells.size // blank.size)]
        places, numbers = places[kept], numbers[kept]
    return places, numbers.astype(float, copy=False)

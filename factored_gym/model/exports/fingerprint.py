"""Tells whether two models are the same process. Numbers count in single precision, so platforms agree."""

import hashlib

import numpy as np

from factored_gym.model.factors import Factor, Factors, Limit, Table, nonzeros

_HASHED_WHOLE = 1 << 24  # cells: a larger table is hashed by its non-zeros, whether it is stored sparse or not


def digest(header: tuple[object, ...], factors: Factors) -> str:
    """A hash of the header and of all the tables but those of the start."""
    total = hashlib.sha256(repr(header).encode() + _frame(factors))
    for factor in _drawn_and_paid(factors):
        for label, table in [("default", factor.default), *((case.actions, case.table) for case in factor.cases)]:
            total.update(_labelled(label, table))
    return total.hexdigest()


def agree_where_given(ours: Factors, theirs: Factors) -> bool:
    """Whether they differ only in rows that one of them left blank, for the same variables and actions."""
    pairs = list(zip(_drawn_and_paid(ours), _drawn_and_paid(theirs), strict=False))
    if len(ours.rewards) != len(theirs.rewards) or _frame(ours) != _frame(theirs):
        return False
    if all(table.blank is None for pair in pairs for factor in pair for table in factor.tables):
        return False
    n_actions = ours.nodes.sizes[-1]
    for first, second in pairs:
        for left, right in set(zip(_by_action(first, n_actions), _by_action(second, n_actions), strict=True)):
            blanks = [table.blank for table in (left, right) if table.blank is not None]
            if left.scope != right.scope or _outside(left, blanks) != _outside(right, blanks):
                return False
    return True


def _drawn_and_paid(factors: Factors) -> tuple[Factor, ...]:
    return factors.transitions + factors.rewards + factors.drawn_intermediates


def _frame(factors: Factors) -> bytes:
    """The conditions, and what lies between the state and the next state."""
    nodes = factors.nodes
    between = [(nodes.name(node), nodes.values[node]) for node in range(nodes.n_variables, nodes.first_next)]
    sums = [(node, rule.terms, rule.weights) for node, rule in sorted((nodes.sums | nodes.action_sums).items())]
    parts = [repr((between, sums)).encode()] if between else []
    for rule in factors.constraints:
        if isinstance(rule, Limit):
            label = rule.terms, tuple(np.array(weight, dtype=float).tolist() for weight in rule.weights)
            parts += [_labelled(label, rule.at_least), _labelled(label, rule.at_most)]
        else:
            parts.append(_labelled("constraint", rule))
    parts += [_labelled(("check", check.actions), check.table) for check in factors.checks]
    parts += [_labelled("terminal", table) for table in factors.terminals]
    return b"".join(parts + [_labelled(("legal", case.actions), case.table) for case in factors.preconditions])


def _labelled(label: object, table: Table) -> bytes:
    is_small = table.cells.size <= _HASHED_WHOLE
    content = (table.values + 0.0).astype("<f4").tobytes() if is_small else _outside(table, [])
    return repr((label, table.scope)).encode() + content


def _outside(table: Table, blanks: list[np.ndarray]) -> bytes:
    places, numbers = nonzeros(table.cells)
    for blank in blanks:
        kept = ~blank.ravel()[places // (table.cells.size // blank.size)]
        places, numbers = places[kept], numbers[kept]
    return places.astype("<i8").tobytes() + numbers.astype("<f4").tobytes()


def _by_action(factor: Factor, n_actions: int) -> list[Table]:
    overrides = {action: case.table for case in factor.cases for action in case.actions}
    return [overrides.get(action, factor.default) for action in range(n_actions)]

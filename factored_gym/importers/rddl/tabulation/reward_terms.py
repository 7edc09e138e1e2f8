"""Splits a ground reward, which holds no draws, into terms that each read few parents."""

from collections import defaultdict

import numpy as np

from factored_gym.importers.rddl.ground.expressions import Expression, Node, scope_of
from factored_gym.importers.rddl.tabulation.narrowing import Narrower


def reward_terms(reward: Expression, narrower: Narrower) -> list[Expression]:
    """The reward's summands.

    Those that read the same parents are put together again, where a table over these fits.
    """
    by_scope = defaultdict(list)
    for term in _summands(reward, narrower):
        by_scope[scope_of(term), None if narrower.stays_whole(term) else term].append(term)
    return [narrower.circuit.algebra.make("+", *terms) for terms in by_scope.values()]


def _summands(expression: Expression, narrower: Narrower) -> list[Expression]:
    if not isinstance(expression, Node) or len(expression.parents) <= 1:
        return [expression]
    op = expression.op
    operands = expression.operands
    make = narrower.circuit.algebra.make
    if op == "+":
        return [term for operand in operands for term in _summands(operand, narrower)]
    if op == "if":
        then, otherwise = (_summands(branch, narrower) for branch in operands[1:])
        if len(then) + len(otherwise) > 2:
            return [make("if", operands[0], term, 0) for term in then] + [
                make("if", operands[0], 0, term) for term in otherwise
            ]
    if op in ("*", "/"):  # distribute over the one factor that splits furthest
        splits = [_summands(operand, narrower) for operand in (operands if op == "*" else operands[:1])]
        place = max(range(len(splits)), key=lambda k: len(splits[k]))
        others = (*operands[:place], *operands[place + 1 :])
        # A factor whose terms cancel may be the guard of another.
        if len(splits[place]) > 1 and op == "*" and not all(_is_defined(other, narrower) for other in others):
            return [expression]
        whole = expression in narrower.circuit.algebra.integers
        return [make(op, *operands[:place], term, *operands[place + 1 :], whole=whole) for term in splits[place]]
    return [expression]


def _is_defined(factor: Expression, narrower: Narrower) -> bool:
    """False if it is seen to be infinite or undefined in some row."""
    if not isinstance(factor, Node) or factor in narrower.circuit.algebra.integers or not narrower.stays_whole(factor):
        return True
    return factor.op == "parent" or bool(np.isfinite(narrower.circuit.values(factor)[1]).all())

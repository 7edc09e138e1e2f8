"""Splits a ground reward, which holds no draws, into terms that each read few parents."""

from collections import defaultdict
from collections.abc import Callable

from factored_gym.importers.rddl.ground.expressions import Algebra, Expression, Node, scope_of


def reward_terms(reward: Expression, algebra: Algebra, fits: Callable[[Expression], bool]) -> list[Expression]:
    """The reward's summands.

    Those that read the same parents are put together again, where a table over these `fits`.
    """
    by_scope = defaultdict(list)
    for term in _summands(reward, algebra):
        by_scope[scope_of(term), None if fits(term) else term].append(term)
    return [algebra.make("+", *terms) for terms in by_scope.values()]


def _summands(expression: Expression, algebra: Algebra) -> list[Expression]:
    if not isinstance(expression, Node) or len(expression.parents) <= 1:
        return [expression]
    op = expression.op
    operands = expression.operands
    make = algebra.make
    if op == "+":
        return [term for operand in operands for term in _summands(operand, algebra)]
    if op == "if":
        then, otherwise = (_summands(branch, algebra) for branch in operands[1:])
        if len(then) + len(otherwise) > 2:
            return [make("if", operands[0], term, 0) for term in then] + [
                make("if", operands[0], 0, term) for term in otherwise
            ]
    if op in ("*", "/"):  # distribute over the one factor that splits furthest
        splits = [_summands(operand, algebra) for operand in (operands if op == "*" else operands[:1])]
        place = max(range(len(splits)), key=lambda k: len(splits[k]))
        return [make(op, *operands[:place], term, *operands[place + 1 :]) for term in splits[place]]
    return [expression]

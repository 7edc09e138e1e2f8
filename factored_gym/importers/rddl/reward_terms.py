"""Splits a ground reward into terms that each read few state fluents."""

from collections import defaultdict

from factored_gym.importers.rddl.expressions import Algebra, Expression, Node, states_of


def reward_terms(reward: Expression, algebra: Algebra) -> list[Expression]:
    """Summands, with those that read the same state fluents put together again."""
    by_scope = defaultdict(list)
    for term in _summands(reward, algebra):
        by_scope[states_of(term), term if isinstance(term, Node) and term.draws else None].append(term)
    return [algebra.make("+", *terms) for terms in by_scope.values()]


def _summands(expression: Expression, algebra: Algebra) -> list[Expression]:
    if not isinstance(expression, Node) or (len(expression.states) <= 1 and len(expression.draws) <= 1):
        return [expression]
    op, operands, make = expression.op, expression.operands, algebra.make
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

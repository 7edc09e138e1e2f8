"""Lists the joint actions that the concurrency limit and the constraints allow."""

import math
from collections import defaultdict
from collections.abc import Sequence

from factored_gym.importers.rddl.expressions import Algebra, Expression, Node
from factored_gym.importers.rddl.grounding import Fluent
from factored_gym.support.checks import listing
from factored_gym.support.errors import ModelError

JointAction = tuple[tuple[int, int], ...]
"""The action fluents that differ from their defaults, each with its value."""

Interval = tuple[float, float]
"""The least and the greatest value that an expression can still take."""
_ANYTHING = (-math.inf, math.inf)


def joint_actions(
    fluents: Sequence[Fluent], concurrency: int, constraints: Sequence[Node], most: int, algebra: Algebra
) -> list[JointAction]:
    """Smallest first. A branch is left as soon as a constraint fails whatever the state and later fluents are."""
    algebra.subject = f"the set of joint actions of {listing(dict.fromkeys(fluent.base for fluent in fluents), 4)}"
    watching = defaultdict(list)
    for constraint in constraints:
        for fluent in constraint.actions:
            watching[fluent].append(constraint)

    def possible(action: JointAction, decided: int, among: Sequence[Node]) -> bool:
        chosen = dict(action)
        known: dict[Node, Interval] = {}

        def bounds(node: Expression) -> Interval:
            if not isinstance(node, Node):
                return node, node
            if node.op == "action" and node.label < decided:
                return (chosen.get(node.label, fluents[node.label].initial),) * 2
            if node.op in ("action", "state"):
                return 0, len(fluents[node.label].values) - 1 if node.op == "action" else math.inf
            if node not in known:
                algebra.spend(1 + len(node.operands) // 2)
                known[node] = _combine(node.op, [bounds(operand) for operand in node.operands])
            return known[node]

        return all(bounds(constraint)[1] > 0 for constraint in among)

    found: list[JointAction] = [()]
    for action in found:  # grows as it is read
        if len(action) == concurrency:
            break
        for number in range(action[-1][0] + 1 if action else 0, len(fluents)):
            for value in set(range(len(fluents[number].values))) - {fluents[number].initial}:
                if possible((*action, (number, value)), number + 1, watching[number]):
                    found.append((*action, (number, value)))
        if len(found) > most:
            raise ModelError(
                f"{algebra.subject} has more than max_actions={most:,} members, with {concurrency} at a time"
            )
    return found


def _combine(op: str, parts: list[Interval]) -> Interval:
    """Interval arithmetic."""
    lows, highs = [low for low, _ in parts], [high for _, high in parts]
    if op == "+":
        return sum(lows), sum(highs)
    if op == "*":
        low = high = 1.0
        for part in parts:
            corners = [ours * theirs if ours and theirs else 0 for ours in (low, high) for theirs in part]
            low, high = min(corners), max(corners)
        return low, high
    if op in ("and", "or"):
        pick = all if op == "and" else any
        return pick(low > 0 for low in lows), pick(high > 0 for high in highs)
    if op == "not":
        return highs[0] <= 0, lows[0] <= 0
    if op == "if":
        return parts[1] if lows[0] > 0 else parts[2] if highs[0] <= 0 else (min(lows[1:]), max(highs[1:]))
    if op in (">", ">="):
        return _combine(op.replace(">", "<"), parts[::-1])
    if op == "<":
        return highs[0] < lows[1], lows[0] < highs[1]
    if op == "<=":
        return highs[0] <= lows[1], lows[0] <= highs[1]
    if op == "==":
        return min(lows) == max(highs), max(lows) <= min(highs)
    return _combine("not", [_combine("==", parts)]) if op == "~=" else _ANYTHING

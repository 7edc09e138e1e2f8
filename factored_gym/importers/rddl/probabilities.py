"""Exact distributions of ground expressions, for all values of their state fluents at once."""

import itertools
import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from factored_gym.importers.rddl.expressions import Algebra, Expression, Label, Node, Numbers, apply, states_of
from factored_gym.importers.rddl.shared_draws import find_draw
from factored_gym.support.arrays import Floats
from factored_gym.support.errors import ModelError

Outcomes = list[tuple[Numbers, Numbers]]
"""Pairs of a probability and a value, each of which broadcasts over the scope."""

_ASSOCIATIVE = ("+", "*", "and", "or", "min", "max")
_MOST_OUTCOMES = 10_000  # each takes a pass over the table
_CELLS_PER_STEP = 2000  # NumPy handles so many in the time of one of the algebra's steps
_ROUNDING = 1e-12  # a probability such as 1 - 0.9 - 0.1 may fall this far below 0


class Evaluator:
    """Evaluates one expression without action fluents. Its tables have one axis for each state fluent in it."""

    def __init__(self, expression: Expression, shape: Sequence[int], algebra: Algebra) -> None:
        self._expression, self._algebra = expression, algebra
        scope = states_of(expression)
        self._shape = tuple(shape)
        self._grids = dict(zip(scope, np.indices(self._shape, dtype=float, sparse=True), strict=True))
        self._steps_per_pass = math.prod(self._shape) // _CELLS_PER_STEP
        self._known: dict[Node, Outcomes] = {}

    def distribution(self, n_values: int) -> Floats:
        """The chance of each value, on a last axis. NaN marks a row with an invalid probability."""
        table = np.zeros((*self._shape, n_values))
        for chance, value in self._outcomes(self._expression):
            for candidate in range(n_values):
                table[..., candidate] += np.where(value == candidate, chance, 0)
        return table

    def expectation(self) -> Floats:
        """The mean value. NaN marks a row with an invalid probability."""
        return np.zeros(self._shape) + sum(_weighted(*pair) for pair in self._outcomes(self._expression))

    def _outcomes(self, node: Expression) -> Outcomes:
        if not isinstance(node, Node):
            return [(1.0, float(node))]
        if node not in self._known:
            self._algebra.spend(5 + self._steps_per_pass)
            self._known[node] = _merged(self._compute(node))
        return self._known[node]

    def _compute(self, node: Node) -> Outcomes:
        if node.op == "state":
            return [(1.0, self._grids[node.label])]
        readers = Counter(draw for part in node.operands if isinstance(part, Node) for draw in part.draws)
        shared = [draw for draw, count in readers.items() if count > 1]
        if shared:
            return self._conditioned(node, _innermost_draw(node, min(shared)))
        parts = [self._outcomes(operand) for operand in node.operands]
        if node.op == "draw":
            chances = [sum(_weighted(*pair) for pair in part) for part in parts]
            total = sum(chances)  # as in pyRDDLGym, 0.333333 three times is near enough
            valid = np.isclose(total, 1) & (np.min(np.broadcast_arrays(*chances), axis=0) > -_ROUNDING)
            # NaN survives every later sum, so the fault shows unless it lies on a branch that is not taken.
            return [(chance / np.where(valid, total, np.nan), float(index)) for index, chance in enumerate(chances)]
        if node.op == "if":
            true = sum(chance * (value != 0) for chance, value in parts[0])
            false = sum(chance * (value == 0) for chance, value in parts[0])
            if node.draws:
                return [
                    (_weighted(weight, chance), value)
                    for weight, part in zip((true, false), parts[1:], strict=True)
                    for chance, value in part
                ]
        while node.op in _ASSOCIATIVE and len(parts) > 2:
            parts[:2] = [_merged(self._independent(node.op, parts[:2]))]
        return self._independent(node.op, parts)

    def _independent(self, op: str, parts: list[Outcomes]) -> Outcomes:
        count = math.prod(map(len, parts))
        if count > _MOST_OUTCOMES:
            raise ModelError(
                f"{self._algebra.subject} has too many random outcomes to sum exactly: over {_MOST_OUTCOMES:,}"
            )
        self._algebra.spend(count * (2 + self._steps_per_pass))
        return [
            (math.prod(chance for chance, _ in combination), apply(op, (value for _, value in combination)))
            for combination in itertools.product(*parts)
        ]

    def _conditioned(self, node: Node, draw: Node) -> Outcomes:
        """Operands that read one draw are not independent, but they are once its value is fixed."""
        return [
            (_weighted(weight, chance), value)
            for weight, drawn in self._outcomes(draw)
            for chance, value in self._outcomes(self._algebra.substitute(node, "draws", {draw.label: float(drawn)}))
        ]


def _innermost_draw(node: Node, label: Label) -> Node:
    """That draw; or, if its probabilities are themselves random, a draw that they rest on."""
    node = find_draw([node], label)
    inner = node.draws - {label}
    return _innermost_draw(node, min(inner)) if inner else node


def _weighted(weight: Numbers, value: Numbers) -> Numbers:
    """A branch that is not taken adds nothing, even if it would divide by zero."""
    return weight * np.where(weight == 0, 0, value)


def _merged(outcomes: Outcomes) -> Outcomes:
    """One pair for each distinct value, where that is shorter."""
    if len(outcomes) <= 2:
        return outcomes
    values = np.unique(np.concatenate([np.ravel(value) for _, value in outcomes]))
    if len(values) >= len(outcomes) or np.isnan(values).any():
        return outcomes
    return [(sum(np.where(outcome == value, chance, 0) for chance, outcome in outcomes), value) for value in values]

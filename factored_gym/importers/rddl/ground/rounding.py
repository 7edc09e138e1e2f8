"""The order in which pyRDDLGym's simulator adds up a sum of real numbers.

Ten times 0.1 is 1.0 in one order and just below it in another, which decides `sum >= 1`. The simulator holds a sum's
terms in a NumPy array with an axis for each bound variable. NumPy adds pairwise along the axes that lie innermost in
memory, and in turn along the others. So the order is found by building small arrays as the simulator would.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

import numpy as np

from factored_gym.importers.rddl.reading.parsing import Lifted, Tree
from factored_gym.importers.rddl.reading.type_checks import Scope
from factored_gym.support.arrays import Floats

Term = TypeVar("Term")

# NumPy's pairwise summation keeps this many running sums, over runs of at most this length.
_LANES, _LONGEST_RUN = 8, 128
# The operations at which the last bit of an operand can change the result by much.
_STEPS = {"==", "~=", "<", "<=", ">", ">=", "sgn", "round", "floor", "ceil", "fmod", "argmin", "argmax"}


@dataclass(frozen=True)
class Order:
    """The order in which a sum's terms are added.

    `runs` lists the terms' numbers. Each run is added pairwise, and then the runs in turn.
    """

    runs: list[list[int]]

    def total(self, terms: Sequence[Term], add: Callable[..., Term]) -> Term:
        """The sum, from a function that adds its arguments from left to right."""
        return add(*(_pairwise([terms[number] for number in run], add) for run in self.runs))


def summation_orders(lifted: Lifted, types: dict[int, str]) -> dict[int, Order]:
    """The order of each real sum, average or product whose rounding can matter, by the `id` of its tree."""
    orders: dict[int, Order] = {}
    layouts = _Layouts(lifted)
    visited: set[str] = set()

    def visit(tree: Tree, scope: Scope, matters: bool) -> None:
        kind, op = tree.etype
        inner = _inner_scope(tree, scope)
        if matters and kind == "aggregation" and op in ("sum", "avg", "prod") and types[id(tree.args[-1])] == "real":
            orders[id(tree)] = layouts.order(tree.args[-1], inner, len(scope), is_pairwise=op != "prod")
        if matters and kind == "pvar" and op in lifted.cpfs and op not in visited:
            visited.add(op)
            visit(lifted.cpfs[op][1], dict(lifted.cpfs[op][0]), True)
        for child in _subtrees(tree.args):
            visit(child, inner, matters or (kind != "pvar" and op in _STEPS))

    conditions = [*lifted.preconditions, *lifted.ast.domain.constraints, *lifted.invariants, *lifted.terminations]
    for parameters, root in [*lifted.cpfs.values(), *(([], tree) for tree in [lifted.reward, *conditions])]:
        visit(root, dict(parameters), False)
    return orders


class _Layouts:
    """Stand-ins for the simulator's arrays: at most two cells along each axis, but the same order in memory."""

    def __init__(self, lifted: Lifted) -> None:
        self._lifted = lifted

    def order(self, body: Tree, scope: Scope, n_outer: int, *, is_pairwise: bool) -> Order:
        sizes = self._sizes(scope)
        strides = (1 * self._array(body, scope)).strides
        by_memory = sorted(range(len(sizes)), key=lambda axis: (sizes[axis] > 1, -strides[axis]))
        run = 1
        for axis in reversed(by_memory):
            if axis < n_outer or not is_pairwise:
                break
            run *= sizes[axis]
        numbers = np.arange(math.prod(sizes[n_outer:])).reshape(sizes[n_outer:])
        summed = [axis - n_outer for axis in by_memory if axis >= n_outer]
        return Order(numbers.transpose(summed).reshape(-1, run).tolist())

    def _sizes(self, scope: Scope) -> list[int]:
        return [len(self._lifted.type_to_objects[kind]) for kind in scope.values()]

    def _plain(self, scope: Scope) -> Floats:
        return np.zeros(np.minimum(self._sizes(scope), 2).astype(int))

    def _array(self, tree: Tree, scope: Scope) -> Floats:
        kind, op = tree.etype
        inner = _inner_scope(tree, scope)
        if kind == "pvar":
            return self._read(op, tree.args[1] or (), scope)
        if kind in ("constant", "randomvar") and not op.endswith("Delta"):
            return self._plain(scope)
        children = list(_subtrees(tree.args))
        if op == "if" and not _mentions_a_variable(children[0], scope):  # only one branch is computed
            children = [children[1 + (children[1].etype[0] == "constant")]]
        arrays = [self._array(child, inner) for child in children]
        if kind == "aggregation":
            return np.asarray((1 * arrays[0]).sum(axis=tuple(range(len(scope), len(inner)))))
        if op in ("if", "switch") or op.endswith("Delta"):
            return arrays[0] if len(arrays) == 1 else np.where(*arrays) if op == "if" else self._plain(scope)
        # The simulator multiplies most operands by 1, which copies a broadcast array into one with a layout.
        copied = [kind != "boolean"] * 2
        if op == "*":
            is_swapped = children[1].etype[0] in ("constant", "pvar")
            copied = [not is_swapped, is_swapped]
        operands = [1 * array if copy else array for array, copy in zip(arrays, copied, strict=False)]
        return np.asarray(operands[0] + operands[-1])

    def _read(self, name: str, arguments: Sequence[Tree], scope: Scope) -> Floats:
        arguments = [name] if name in scope else arguments
        if not all(isinstance(argument, str) for argument in arguments):
            return self._plain(scope)
        if name in self._lifted.cpfs:  # it lies as its own expression left it
            parameters, tree = self._lifted.cpfs[name]
            stored = self._array(tree, dict(parameters))
        elif name in scope or name in self._lifted.variable_params:
            stored = np.zeros([2] * len(arguments))
        else:
            return self._plain(scope)
        strides = [
            sum(stride for stride, argument in zip(stored.strides, arguments, strict=True) if argument == variable)
            for variable in scope
        ]
        return np.lib.stride_tricks.as_strided(stored, self._plain(scope).shape, strides, writeable=False)


def _pairwise(terms: Sequence[Term], add: Callable[..., Term]) -> Term:
    if len(terms) < _LANES:
        return add(*terms)
    if len(terms) > _LONGEST_RUN:
        half = len(terms) // 2 // _LANES * _LANES
        return add(_pairwise(terms[:half], add), _pairwise(terms[half:], add))
    whole = len(terms) // _LANES * _LANES
    lanes = [add(*terms[lane:whole:_LANES]) for lane in range(_LANES)]
    while len(lanes) > 1:
        lanes = [add(*lanes[first : first + 2]) for first in range(0, len(lanes), 2)]
    return add(*lanes, *terms[whole:])


def _inner_scope(tree: Tree, scope: Scope) -> Scope:
    """The scope, with the variables that this expression binds."""
    kind, op = tree.etype
    return scope | dict(pair for _, pair in tree.args[:-1]) if kind == "aggregation" or op.endswith("(p)") else scope


def _subtrees(parts: object) -> Iterator[Tree]:
    if isinstance(parts, tuple | list):
        for part in parts:
            yield from _subtrees(part)
    elif hasattr(parts, "etype"):
        yield parts


def _mentions_a_variable(tree: Tree, scope: Scope) -> bool:
    kind, op = tree.etype
    names = [op, *(tree.args[1] or ())] if kind == "pvar" else []
    is_random = kind == "randomvar" and bool(scope)
    return (
        is_random
        or any(name in scope for name in names)
        or any(_mentions_a_variable(child, scope) for child in _subtrees(tree.args))
    )

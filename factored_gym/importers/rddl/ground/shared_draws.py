"""Finds the random outcomes that are read more than once. The model draws each once, as an intermediate."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

from factored_gym.importers.rddl.ground.expressions import Expression, Label, Node


def shared_draws(transitions: Iterable[Mapping[Expression, Sequence[str]]]) -> set[Label]:
    """The draws that two fluents read under one action. A fluent is given as its expressions, each with its actions.

    With action variables there is one expression, and no actions.
    """
    shared: set[Label] = set()
    read_under: dict[Label, set[str]] = defaultdict(set)
    for variants in transitions:
        for variant, actions in variants.items():
            for label in variant.draws if isinstance(variant, Node) else ():
                if label in read_under and (not actions or not read_under[label].isdisjoint(actions)):
                    shared.add(label)
                read_under[label].update(actions)
    return shared


def read_twice(expression: Expression) -> set[Label]:
    """The draws that one expression reaches on several paths."""
    found: set[Label] = set()
    waiting = [expression]
    seen: set[Node] = set()
    while waiting:
        if isinstance(node := waiting.pop(), Node) and node.draws and node not in seen:
            seen.add(node)
            found.update(shared_by_operands(node))
            waiting += node.operands
    return found


def shared_by_operands(node: Node) -> list[Label]:
    """The draws that two of the node's operands hold."""
    readers = Counter(draw for part in node.operands if isinstance(part, Node) for draw in part.draws)
    return [draw for draw, count in readers.items() if count > 1]


def inner_first(labels: Iterable[Label]) -> list[Label]:
    """The labels, sorted so that each draw comes after those that its probabilities read."""
    return sorted(labels, key=lambda label: label[1])


def find_draw(expressions: Iterable[Expression], label: Label) -> Node:
    """The draw with this label, which one of the expressions holds."""
    node = next(part for part in expressions if isinstance(part, Node) and label in part.draws)
    return node if node.label == label else find_draw(node.operands, label)

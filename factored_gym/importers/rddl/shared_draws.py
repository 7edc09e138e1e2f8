"""Finds the random outcomes that several next values read. The model draws each once, as an intermediate."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

from factored_gym.importers.rddl.expressions import Expression, Label, Node


def shared_draws(transitions: Iterable[Mapping[Expression, Sequence[int]]]) -> set[Label]:
    """Those that two fluents read under one action. A fluent is given as its expressions, each with its actions."""
    shared: set[Label] = set()
    read_under: dict[Label, set[int]] = defaultdict(set)
    for variants in transitions:
        for variant, actions in variants.items():
            for label in variant.draws if isinstance(variant, Node) else ():
                if not read_under[label].isdisjoint(actions):
                    shared.add(label)
                read_under[label].update(actions)
    return shared


def find_draw(expressions: Iterable[Expression], label: Label) -> Node:
    """The draw with this label, which one of the expressions holds."""
    node = next(part for part in expressions if isinstance(part, Node) and label in part.draws)
    return node if node.label == label else find_draw(node.operands, label)

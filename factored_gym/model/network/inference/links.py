"""The random part of a step as a sequence of links: one for each draw, and one for each term of a sum."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from factored_gym.model.nodes import Nodes, Scope


class Link(NamedTuple):
    """Draws `node`; or, if `term` is not None, adds the term with that number to the sum `node`."""

    node: int
    term: int | None = None


def links_to(nodes: Nodes, roots: Iterable[int], parents: Callable[[int], Scope]) -> list[Link]:
    """The links of some random nodes and of their random ancestors, parents first.

    The search is depth-first, so a sum takes in each term as soon as that is drawn, and few nodes are open at a time.
    """
    links, seen = list[Link](), set[int]()
    waiting: list[int | Link] = [*reversed(list(roots))]
    while waiting:
        item = waiting.pop()
        if isinstance(item, Link):
            links.append(item)
        elif item >= nodes.n_known and item not in seen:
            seen.add(item)
            if item in nodes.sums:
                for number, term in reversed(list(enumerate(nodes.sums[item].terms))):
                    waiting += [Link(item, number), term]
            else:
                waiting += [Link(item), *reversed(parents(item))]
    return links

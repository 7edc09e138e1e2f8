"""A bound on the maximum of a sum of local functions, for graphs too wide to eliminate: maximise each region alone."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from factored_gym.planners.elimination.bucket_tree import Scope


class Border(NamedTuple):
    """Two regions, and variables that both have. Any function of those may be moved from one to the other."""

    first: int
    second: int
    scope: Scope


class Regions:
    """The scopes that lie within no other. The first region has no variables, and takes the constants."""

    def __init__(self, scopes: Iterable[Scope]) -> None:
        self.scopes: list[Scope] = [()]
        self._having: dict[int, set[int]] = defaultdict(set)
        for scope in sorted(set(scopes) - {()}, key=lambda scope: (-len(scope), scope)):
            if not self._containing(scope):
                for variable in scope:
                    self._having[variable].add(len(self.scopes))
                self.scopes.append(scope)

    def home(self, scope: Scope) -> int:
        """The region that takes a function of this scope."""
        return min(self._containing(scope)) if scope else 0

    def borders(self) -> Iterator[Border]:
        """As few as let a function of any two regions' common variables pass between them."""
        shared = {
            tuple(sorted(set(self.scopes[first]) & set(self.scopes[second])))
            for first, scope in enumerate(self.scopes)
            for second in set().union(*(self._having[variable] for variable in scope))
            if first < second
        }
        made: dict[int, list[Border]] = defaultdict(list)
        for scope in sorted(shared, key=lambda scope: (-len(scope), scope)):
            waiting, heads = self._containing(scope), []
            while waiting:  # one head for each group that wider borders already join
                heads.append(head := min(waiting))
                group = [head]
                waiting.remove(head)
                for region in group:
                    passable = (border for border in made[region] if set(scope) <= set(border.scope))
                    joined = waiting.intersection(itertools.chain(*(border[:2] for border in passable)))
                    group += joined
                    waiting -= joined
            for first, second in itertools.pairwise(heads):
                yield (border := Border(first, second, scope))
                made[first].append(border)
                made[second].append(border)

    def _containing(self, scope: Scope) -> set[int]:
        return set.intersection(*(self._having[variable] for variable in scope))

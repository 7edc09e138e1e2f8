"""Which variables play the same role, by colour refinement over a model's tables and graph."""

import itertools
from collections import defaultdict
from functools import cached_property

from factored_gym.model import FactoredMDP
from factored_gym.model.factors import Table
from factored_gym.planners.symmetry.signatures import Signature, Signatures, bag

_DEEPEST = 8  # refinements. Carried on, they would tell every machine of a ring by its distance from the server
_REGULAR_DEPTH, _REGULAR_SHARE = 2, 1 / 3  # colours for each variable, at the depth that tells most about a value
_WIDEST_TERM = 6  # variables of one reward or condition. In a wider one they do not count as neighbours

Links = dict[tuple[int, int], int]


class Roles:
    """A colour for each variable at each depth. Equal colours mean the same role, in one model or in two.

    At depth 0 a colour is a variable's *kind*: its values, its own tables, and the rewards and conditions that read
    it. Each further depth adds the colours of the neighbours, and how they are linked.

    Attributes:
        kinds: The colours at depth 0.
        links: For each ordered pair of neighbours, what the second is to the first.
    """

    def __init__(self, model: FactoredMDP) -> None:
        self.model = model
        self.kinds, self.links = _kinds_and_links(model, exact=False)

    @cached_property
    def exact_kinds(self) -> list[int]:
        """Kinds that also tell apart the tables that read sums."""
        return _kinds_and_links(self.model, exact=True)[0] if self.model.factors.nodes.sums else self.kinds

    @cached_property
    def neighbours(self) -> list[list[int]]:
        """The variables that each variable is linked to."""
        found: list[list[int]] = [[] for _ in self.kinds]
        for variable, other in self.links:
            found[variable].append(other)
        return found

    @cached_property
    def colours(self) -> list[list[int]]:
        """The colours by depth, then by variable."""
        by_depth = [self.kinds]
        links = self.links
        for _ in range(_DEEPEST):
            last = by_depth[-1]
            around = (bag((links[v, other], last[other]) for other in near) for v, near in enumerate(self.neighbours))
            by_depth.append(list(map(hash, zip(last, self.exact_kinds, around, strict=True))))
        return by_depth

    @property
    def is_regular(self) -> bool:
        """Whether most variables are alike beyond their neighbours too, as in a ring and unlike in a random graph."""
        return _REGULAR_SHARE * len(self.kinds) >= len(set(self.colours[_REGULAR_DEPTH]))


def _kinds_and_links(model: FactoredMDP, *, exact: bool) -> tuple[list[int], Links]:
    factors = model.factors
    signatures = Signatures(model.factors, exact=exact)
    marks: defaultdict[int, list[int]] = defaultdict(list)
    ways: defaultdict[tuple[int, int], list[int]] = defaultdict(list)
    for child, factor in enumerate(factors.transitions):
        whole, reads = signatures.of_factor(factor)
        marks[child].append(whole)
        for parent, way in reads:
            if parent == child:
                marks[child].append(way)
            else:
                ways[child, parent].append(hash((way, "parent")))
                ways[parent, child].append(hash((way, "child")))
    terms: list[tuple[str, Signature]] = [("reward", signatures.of_factor(factor)) for factor in factors.rewards]
    terms += [("terminal", signatures.of_table(table)) for table in factors.terminals]
    terms += [("legal", signatures.of_table(case.table)) for case in factors.preconditions]
    for rule in factors.constraints:
        tables = [rule] if isinstance(rule, Table) else [rule.at_least, rule.at_most, *rule.rest]
        terms += [("constraint", signatures.of_table(table)) for table in tables]
    for purpose, (_, reads) in terms:
        for variable, way in reads:
            marks[variable].append(hash((purpose, way)))
        for (one, first), (other, second) in itertools.permutations(reads if len(reads) <= _WIDEST_TERM else (), 2):
            if one != other:
                ways[one, other].append(hash((purpose, first, second)))
    for variable, way in set(signatures.wide_readings):
        marks[variable].append(way)
    kinds = [hash((repr(values), bag(marks[v]))) for v, values in enumerate(model.variables.values())]
    return kinds, {pair: hash(frozenset(found)) for pair, found in ways.items()}

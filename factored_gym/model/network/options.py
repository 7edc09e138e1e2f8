"""The rows in which Q is kept: one for each choice, or one for each cell of a few terms over action variables.

Either way an option overrides some tables, and Q is what the default tables give plus the gains of the chosen options.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from typing import Literal

from factored_gym.model.network.table_set import TableSet
from factored_gym.model.nodes import Scope
from factored_gym.support.arrays import Ints

_ALWAYS_LISTED = 64  # joint actions: so few are compared faster than any variable is eliminated
_LISTING_WORK = 0.1  # cells of elimination that take as long as one item under one listed action
_WIDEST_TERM = 1 << 10  # cells. Each is a row for every feature of the term, in every sampled state

Ancestors = Collection[int]
"""The factors on which a feature's or a reward's expectation depends."""

Touching = Iterator[tuple[dict[int, int], list[int]]]
"""For each option: its overrides, and the numbers of the items that it changes."""


class Choices:
    """Exactly one option is chosen. By default they are the network's choices."""

    method: Literal["listing"] = "listing"
    is_linearised = False

    def __init__(self, tables: TableSet, overrides: Sequence[dict[int, int]] | None = None) -> None:
        self._tables, self._overrides = tables, overrides
        self.n_rows = len(tables.choices if overrides is None else overrides)

    def touching(self, items: Sequence[Ancestors], always: Collection[int] = ()) -> Touching:
        """Every option counts as changing the items in `always`."""
        readers = defaultdict(list)
        for number, ancestors in enumerate(items):
            for factor in ancestors:
                readers[factor].append(number)
        for overrides in self._overrides or map(self._tables.overrides_of, self._tables.choices):
            yield overrides, sorted({*always, *(number for factor in overrides for number in readers.get(factor, ()))})

    def can_carry(self, item: Ancestors) -> bool:
        """Whether every action takes exactly one of the options that touch the item."""
        return True

    def stays_cheap(self, item: Ancestors) -> bool:
        """Whether one more such item would leave the method as it is."""
        return True

    def rows_of(self, actions: Ints) -> Ints:
        """The option that each action takes, shape (1, n)."""
        joint = self._tables.joint
        return self._tables.choice_of_action[
            actions if joint is None or actions.ndim == 1 else joint.numbers_of(actions)
        ][None]


class Terms:
    """One cell of each term is chosen. An item belongs to the term over the action variables that it depends on.

    An item that depends on too many is *linearised*: each variable's effect is taken with the others at their first
    values, and the effects are added up.
    """

    def __init__(self, tables: TableSet, items: Sequence[Ancestors]) -> None:
        assert tables.joint is not None
        self._tables, self._rules = tables, tables.joint.rules
        scopes = dict.fromkeys(map(self.scope_of, items))
        self.is_linearised = any(map(self._is_wide, scopes))
        self.scopes = sorted({part for scope in scopes for part in self._parts(scope)} or {(0,)})
        self.decision = tables.joint.maximizer(self.scopes)
        self.n_rows = self.decision.n_rows
        self.method: Literal["elimination", "search"] = "elimination" if self.decision.is_exact else "search"

    def touching(self, items: Sequence[Ancestors], always: Collection[int] = ()) -> Touching:
        """A term's first cell is the default, and changes only those of its items that are in `always`."""
        members = defaultdict(list)
        for number, ancestors in enumerate(items):
            for part in self._parts(self.scope_of(ancestors)):
                members[part].append(number)
        for scope in self.scopes:
            for cell in itertools.product(*map(range, self._rules.shape(scope))):
                overrides = self._tables.setting(dict(zip(scope, cell, strict=True)))
                yield overrides, [number for number in members[scope] if overrides or number in always]
        for _ in range(self.decision.starts[len(self.scopes)], self.n_rows):  # the guards' rows
            yield {}, []

    def can_carry(self, item: Ancestors) -> bool:
        """Whether every action takes exactly one of the options that touch the item."""
        return len(self._parts(self.scope_of(item))) == 1

    def rows_of(self, actions: Ints) -> Ints:
        """The options that each joint action takes, shape (terms, n)."""
        assert self._tables.joint is not None
        listed = self._tables.joint.listed
        return self.decision.index.cells(
            self._rules.full(actions if listed is None or actions.ndim == 2 else listed[actions])
        )

    def scope_of(self, item: Ancestors) -> Scope:
        """The action variables among an item's ancestors."""
        factors = self._tables.decision_factors
        return tuple(sorted(factor - factors.start for factor in item if factor in factors))

    def stays_cheap(self, item: Ancestors) -> bool:
        """Whether one more such item would need no wider table, and so leave the method as it is."""
        scope = self.scope_of(item)
        if len(scope) < 2 or scope in self.scopes:
            return True
        return self.decision.is_exact and not self._is_wide(scope) and self.decision.elimination.holds(scope)

    def _is_wide(self, scope: Scope) -> bool:
        return len(scope) > 1 and math.prod(self._rules.shape(scope)) > _WIDEST_TERM

    def _parts(self, scope: Scope) -> list[Scope]:
        return [(variable,) for variable in scope] if self._is_wide(scope) else [scope] * bool(scope)


Options = Choices | Terms


def options_for(tables: TableSet, items: Sequence[Ancestors]) -> Options:
    """Terms where joint actions are many; but a list of them, if there is one, beats anything inexact or dearer."""
    if tables.joint is None or (tables.is_listed and tables.n_actions <= _ALWAYS_LISTED):
        return Choices(tables)
    terms = Terms(tables, items)
    is_dear = terms.decision.elimination.work > _LISTING_WORK * tables.n_actions * len(items)
    return (
        Choices(tables) if tables.is_listed and (terms.is_linearised or terms.method == "search" or is_dear) else terms
    )

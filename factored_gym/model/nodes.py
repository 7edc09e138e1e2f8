"""The quantities of one step, numbered. A table's scope is a tuple of these numbers."""

import copy
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from factored_gym.model.declarations import ACTION, STEP, Given
from factored_gym.model.spaces import Spaces
from factored_gym.model.values import Values
from factored_gym.support.arrays import Floats, Ints

Name = str | Given
Scope = tuple[int, ...]
Weight = float | tuple[float, ...]
"""A factor of a term's value, or what each of its values counts."""

DIGIT_BASE = 1 << 12
"""Two digits hold a chance to 3e-8, and a table over one is small."""
_ROUNDING = 1e-9  # by so much a sum of chances may lie outside [0, 1]


@dataclass(frozen=True, eq=False)
class SumRule:
    """A sum, counted in whole units above its least value. Term k at position p adds `increments[k][p]`."""

    terms: Scope
    weights: tuple[Weight, ...]
    increments: tuple[Ints, ...]
    totals: Ints
    """For each of the sum's values, its count."""

    def position(self, positions: Iterable[Ints]) -> Ints:
        """The sum's position, from those of its terms."""
        return np.searchsorted(self.totals, sum(adds[at] for adds, at in zip(self.increments, positions, strict=True)))


@dataclass(frozen=True, eq=False)
class DigitRule(SumRule):
    """One digit of a chance. Term k at position p adds `shares[k][p]` to the numerator and to the denominator."""

    shares: tuple[Floats, ...]
    is_fine: bool

    def position(self, positions: Iterable[Ints]) -> Ints:
        """The digit, from the positions of the terms."""
        totals = np.asarray(sum(adds[at] for adds, at in zip(self.shares, positions, strict=True)))
        return digits(totals[..., 0], totals[..., 1], self.is_fine)


def digits(part: Floats, whole: Floats, is_fine: Any) -> Ints:
    """The coarse or the fine digit of part / whole. Where that is no probability, the coarse one is `DIGIT_BASE`."""
    with np.errstate(all="ignore"):
        share = np.where(part == 0, 0, part / whole)
    scaled = DIGIT_BASE * share.clip(0, 1)
    coarse = np.minimum(np.floor(scaled), DIGIT_BASE - 1)
    is_valid = np.abs(share - 0.5) <= 0.5 + _ROUNDING
    fine = np.rint((scaled - coarse) * (DIGIT_BASE - 1))
    return np.where(is_fine, fine, np.where(is_valid, coarse, DIGIT_BASE)).astype(np.int64)


class Nodes:
    """In order: state variables, the step if it is read, sums of those, intermediates, next values, the action.

    The first `n_known` are *known* before anything is drawn, and the others are *random*. The action is a node only
    while a model is built: tables that read it are then split into overrides.

    The intermediates are those that are drawn, the action variables, the wide sums of those, and the other sums.
    To planners an action variable is a node whose value is certain, and which an action sets by an override.

    Args:
        spaces: The state variables and the actions.
        between: The name and the values of each node between the state variables and their next values.
        n_known: As above.
        sums: The rule of each node that is a sum.
        action_sums: Likewise for sums of many action variables, which planners set as they set those.
    """

    def __init__(
        self,
        spaces: Spaces,
        between: Mapping[Name, Values] | None = None,
        n_known: int | None = None,
        sums: Mapping[int, SumRule] | None = None,
        action_sums: Mapping[int, SumRule] | None = None,
    ) -> None:
        between = between or {}
        self.n_variables = len(spaces.names)
        self.n_known, self.sums = n_known or self.n_variables, dict(sums or {})
        self.first_next = self.n_variables + len(between)
        self.action = self.first_next + self.n_variables
        self.step = self.n_variables if STEP in between else None
        self.values: tuple[Values, ...] = (*spaces.values, *between.values(), *spaces.values, spaces.actions or ("",))
        self.sizes = tuple(map(len, self.values))
        self._names: tuple[Name, ...] = (*spaces.names, *between)
        self.action_sums = dict(sorted((action_sums or {}).items()))
        first = self._names.index(next(iter(spaces.action_variables))) if spaces.is_joint else self.first_next
        self.decisions = range(first, first + len(spaces.action_variables))
        """The action variables."""
        self._behind: dict[int, Scope] = {}

    def with_sums(self, rules: Sequence[SumRule]) -> "Nodes":
        """A copy with more random sums, numbered from `action + 1`. They serve queries, and no step draws them."""
        nodes = copy.copy(self)
        nodes.sums = self.sums | dict(enumerate(rules, self.action + 1))
        nodes.sizes = self.sizes + tuple(len(rule.totals) for rule in rules)
        return nodes

    def name(self, node: int) -> Name:
        """What a scope calls the node."""
        if node < self.first_next:
            return self._names[node]
        return ACTION if node == self.action else f"{self._names[node - self.first_next]}'"

    def names_of(self, scope: Iterable[int]) -> tuple[Name, ...]:
        """The names of some nodes."""
        return tuple(map(self.name, scope))

    def shape(self, scope: Iterable[int]) -> tuple[int, ...]:
        """That of a table over some nodes."""
        return tuple([self.sizes[node] for node in scope])

    def n_cells(self, scope: Iterable[int]) -> int:
        """How many combinations of values some nodes have."""
        return math.prod(self.shape(scope))

    def random(self, scope: Iterable[int]) -> Scope:
        """Those of the nodes that are drawn in the step, or follow from a draw."""
        return tuple(node for node in scope if self.n_known <= node != self.action)

    def without_sums(self, scope: Iterable[int]) -> Scope:
        """The nodes, with each sum replaced by its terms."""
        found: dict[int, None] = {}
        for node in scope:
            if node in self.sums and node not in self._behind:  # sums of sums would be spelled out again and again
                self._behind[node] = self.without_sums(self.sums[node].terms)
            found |= dict.fromkeys(self._behind.get(node, (node,)))
        return tuple(found)

    def grid(self, node: int, axes: Sequence[int], t: int | None = None) -> Ints:
        """The node's position in each cell of a table over `axes`, which hold it or its terms. It broadcasts.

        With `t`, the axis of the step has only that one position.
        """

        @cache
        def positions(node: int) -> Ints:
            if node not in axes:
                return self.sums[node].position(map(positions, self.sums[node].terms))
            along = np.arange(self.sizes[node]) if t is None or node != self.step else np.array([t])
            return along.reshape([-1 if axis == node else 1 for axis in axes])

        return positions(node)

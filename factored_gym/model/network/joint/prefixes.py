"""Legal joint actions, built one variable after another. A *prefix* is dropped once nothing can complete it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from factored_gym.model.network.joint.rules import FINE, Rules
from factored_gym.support.arrays import Bools, Floats, Ints, starts_of

_MOST_PREFIXES = 40_000  # while listing, some are dropped only later
_MOST_EXTENDED = 16 * _MOST_PREFIXES  # before any is dropped
_MOST_TOTALS = 1 << 21  # kept for one budget: 16 MiB, which holds all that the last 20 switches can spend
_WIDTH = 1 << 12  # prefixes that backtracking extends at a time
_MOST_TRIED = 1 << 24  # prefixes in all: a few seconds, and with the totals enough for any 40 switches


class Prefixes:
    """Lists the legal actions, or backtracks to some. Budgets on the same sum count as one."""

    def __init__(self, rules: Rules) -> None:
        self._rules = rules
        self._starts = starts_of(rules.sizes)
        alike: dict[bytes, list[int]] = {}
        for number, adds in enumerate(rules.spending):
            alike.setdefault(adds.tobytes(), []).append(number)
        self._order = [number for numbers in alike.values() for number in numbers]
        self._firsts = starts_of([len(numbers) for numbers in alike.values()])[:-1]
        distinct = [numbers[0] for numbers in alike.values()]
        self._spending, most = rules.spending[distinct], rules.most_spent[distinct]
        self._most = most.sum(axis=1, keepdims=True)
        self._later = self._most - most.cumsum(axis=1)  # the most that the variables after each can spend
        self._last_guards: list[list[int]] = [[] for _ in range(rules.n_free)]  # those that each variable settles
        for number, guard in enumerate(rules.guards):
            self._last_guards[min(guard.scope[-1], rules.n_free - 1)].append(number)
        self._totals: dict[int, dict[int, Ints]] = {}

    def is_narrow(self, bounds: Floats) -> Bools:
        """Whether in each state some sum of many different costs is limited from both sides."""
        return np.logical_or.reduce(self._narrow(*self._merged(bounds)))

    def listed(self, most: int) -> Ints | None:
        """All that some state might allow, in C order; None if they are, or may be, more than `most`."""
        limits, allowed = self._merged(self._rules.widest[..., None]), [guard.ever for guard in self._rules.guards]
        prefixes, counts = self._empty
        for size in self._rules.sizes[: self._rules.n_free]:
            if len(prefixes) > _MOST_PREFIXES or len(prefixes) * size > _MOST_EXTENDED:
                return None
            prefixes, counts = self._extended(prefixes, counts, limits, allowed)
        return prefixes.astype(np.int64) if len(prefixes) <= most else None

    def some(self, allowed: Sequence[Bools], bounds: Floats, wanted: int) -> Ints | None:
        """Up to `wanted` of one state's legal actions: none only if there are none, and None if it gives up."""
        limits, random = self._merged(bounds[..., None]), np.random.RandomState(0)  # fixed, so a policy is a function
        width = max(1, min(_WIDTH, _MOST_EXTENDED // max(self._rules.sizes)))
        waiting, found, tried = [self._empty], [np.zeros((0, self._rules.n_free), dtype=np.int64)], 0
        n_found, allowance = 0, _MOST_TRIED
        while waiting and n_found < wanted and tried < allowance:
            prefixes, counts = waiting.pop()
            if len(prefixes) > width:
                waiting.append((prefixes[width:], counts[:, width:]))
            variable = prefixes.shape[1]
            tried += min(len(prefixes), width) * self._rules.sizes[variable]
            prefixes, counts = self._extended(prefixes[:width], counts[:, :width], limits, allowed)
            if variable + 1 == self._rules.n_free:
                found.append(prefixes[random.permutation(len(prefixes))])
                n_found += len(prefixes)
                allowance = min(allowance, 2 * tried)  # more than one is only a help
            elif len(prefixes) > width:
                order = np.argsort(self._off_pace(counts, variable, limits) * random.exponential(size=len(prefixes)))
                waiting.append((prefixes[order], counts[:, order]))
            elif len(prefixes):
                waiting.append((prefixes, counts))
        return np.vstack(found)[:wanted] if n_found or not waiting else None

    @cached_property
    def _empty(self) -> tuple[Ints, Ints]:
        kind = np.min_scalar_type(max(self._rules.sizes))
        return np.zeros((1, 0), dtype=kind), np.zeros((len(self._spending), 1), dtype=np.int64)

    def _merged(self, bounds: Floats) -> tuple[Ints, Ints]:
        """The least and the most count of each distinct sum, each of shape (sums, n)."""
        lows = np.maximum.reduceat(bounds[self._order, 0], self._firsts).clip(0, self._most + 1)
        highs = np.minimum.reduceat(bounds[self._order, 1], self._firsts).clip(-1, self._most)
        return lows.astype(np.int64), highs.astype(np.int64)

    def _narrow(self, lows: Ints, highs: Ints) -> Bools:
        return (self._most > FINE) & (lows > 0) & (highs < self._most)

    def _extended(
        self, prefixes: Ints, counts: Ints, limits: tuple[Ints, Ints], allowed: Sequence[Bools]
    ) -> tuple[Ints, Ints]:
        """The prefixes with each value of the next variable that may still be legal, and what they spend."""
        rules, variable, (lows, highs) = self._rules, prefixes.shape[1], limits
        size = rules.sizes[variable]
        adds = self._spending[:, self._starts[variable] : self._starts[variable + 1]]
        counts = (counts[..., None] + adds[:, None]).reshape(len(counts), len(prefixes) * size)
        is_possible = (counts <= highs) & (counts + self._later[:, variable, None] >= lows) & (lows <= highs)
        kept = np.flatnonzero(is_possible.all(axis=0))
        for budget in np.flatnonzero(self._narrow(lows, highs)).tolist():
            if (totals := self._later_totals(budget).get(variable)) is not None:
                spent = counts[budget, kept]
                enough = spent + totals.take(np.searchsorted(totals, lows[budget] - spent), mode="clip")
                kept = kept[(lows[budget] <= enough) & (enough <= highs[budget])]
        prefixes, counts = (
            np.column_stack([prefixes[kept // size], (kept % size).astype(prefixes.dtype)]),
            counts[:, kept],
        )
        for number in self._last_guards[variable]:
            scope = rules.guards[number].scope
            full = prefixes.T if scope[-1] < rules.n_free else rules.full(prefixes)
            holds = allowed[number][rules.cells(scope, full)]
            prefixes, counts = prefixes[holds], counts[:, holds]
        return prefixes, counts

    def _later_totals(self, budget: int) -> dict[int, Ints]:
        """For each of the last variables: all that those after it can spend together, in increasing order."""
        if budget not in self._totals:
            high = self._merged(self._rules.widest[..., None])[1][budget]
            totals, room, by_variable = np.zeros(1, dtype=np.int64), _MOST_TOTALS, {}
            for variable in reversed(range(self._rules.n_free)):
                by_variable[variable] = totals
                steps = np.unique(self._spending[budget, self._starts[variable] : self._starts[variable + 1]])
                if len(steps) * len(totals) > room:
                    break
                if len(steps) > 1:
                    sums = np.sort(np.add.outer(steps, totals), axis=None, kind="stable")
                    totals = sums[(np.diff(sums, prepend=-1) > 0) & (sums <= max(high, 0))]
                    room -= len(totals)
            self._totals[budget] = by_variable
        return self._totals[budget]

    def _off_pace(self, counts: Ints, variable: int, limits: tuple[Ints, Ints]) -> Floats:
        """How far each prefix is from having spent its share of the narrow budgets. Those near it have most endings."""
        share = 1 - self._later[:, variable, None] / np.maximum(self._most, 1)
        gaps = np.abs(counts - share * (limits[0] + limits[1]) / 2)[self._narrow(*limits)[:, 0]]
        return np.asarray((1 + gaps / (1 + gaps.mean(axis=1, keepdims=True))).sum(axis=0))

"""Finds a short decision list of low cost, by inserting the best rule again and again, and revising the others.

It knows only matrices. Libraries of rule learners count every mistake alike, and know no illegal choice. Here a mistake
costs what it loses in Q, so the few rules go to the decisions that matter.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from factored_gym.support.arrays import Bools, Floats, Ints

_MOST_TESTS = 3  # in one rule
_BEAM = 12  # beginnings of rules that get further tests, by each of two rankings
_LENIENCE = 0.1  # half the beam counts losses only so much, since a further test may yet exclude them
_REVISIONS = 3  # passes over the list; more seldom change it
_LEAST_SHARE = 0.01  # of the cost that is left: a rule that saves less is not worth its reading
_SURE = 3  # standard errors. Among thousands of tests, some save less than this by chance
_TEST_PRICE = 0.25  # of the least saving of a rule


class Entry(NamedTuple):
    """A rule, by the numbers of its tests and its choice."""

    tests: tuple[int, ...]
    choice: int


class RuleSearch:
    """A state takes the first entry whose tests all hold and whose choice is legal. The last entry has no tests.

    Args:
        holds: Shape (tests, n). Of equally good tests, and choices, the first is taken.
        costs: Shape (choices, n). Where a choice is illegal, the cost of what the env does in its place.
        legal: Shape (choices, n).
        counts: How often each state was sampled. `costs` are for all those visits together.
        least_saving: What a rule must save.
    """

    def __init__(self, holds: Bools, costs: Floats, legal: Bools, counts: Floats, least_saving: float) -> None:
        self._holds, self._costs, self._legal, self._least_saving = holds, costs, legal, least_saving
        self._counts, self._by_state = counts, np.ascontiguousarray(holds.T, dtype=np.float32)

    def run(self, max_rules: int) -> list[Entry]:
        """The list."""
        entries = self._with_best_default([Entry((), 0)])
        for _ in range(2 * max_rules):  # revising may free places
            if len(entries) == max_rules or self._loss(longer := self._with_best_rule(entries)) >= self._bar(entries):
                revised = self._revised(entries)
                if self._loss(revised) >= self._loss(entries):
                    break
                entries = revised
            else:
                entries = self._with_best_default(longer)
        return self._pruned(entries)

    def cost(self, entries: Sequence[Entry]) -> float:
        """The sum over the states."""
        return float(self._outcome(entries)[1].sum())

    def _loss(self, entries: Sequence[Entry]) -> float:
        return self.cost(entries) + self._least_saving * _TEST_PRICE * sum(len(entry.tests) for entry in entries)

    def _bar(self, entries: Sequence[Entry]) -> float:
        """The loss that a list with one more rule must beat."""
        return self._loss(entries) - max(self._least_saving, _LEAST_SHARE * self.cost(entries))

    def _outcome(self, entries: Sequence[Entry]) -> tuple[Ints, Floats]:
        """For each state, the place of the entry that it takes, and the cost."""
        places, costs = np.full(self._costs.shape[1], len(entries) - 1), self._costs[entries[-1].choice]
        for place, (tests, choice) in reversed(list(enumerate(entries[:-1]))):
            applies = self._holds[list(tests)].all(axis=0) & self._legal[choice]
            places, costs = np.where(applies, place, places), np.where(applies, self._costs[choice], costs)
        return places, costs

    def _with_best_default(self, entries: list[Entry]) -> list[Entry]:
        left = self._outcome(entries)[0] == len(entries) - 1
        return [*entries[:-1], Entry((), int(self._costs[:, left].sum(axis=1).argmin()))]

    def _revised(self, entries: list[Entry]) -> list[Entry]:
        """Each rule in turn is dropped, or replaced by the best one that the others leave room for."""
        for _ in range(_REVISIONS):
            before = self._loss(entries)
            for entry in entries[:-1]:
                if entry not in entries:
                    continue
                shorter = self._with_best_default([other for other in entries if other != entry])
                replaced = self._with_best_default(self._with_best_rule(shorter))
                entries = min([entries, replaced], key=self._loss)
                if self._loss(entries) >= self._bar(shorter):
                    entries = shorter
            if self._loss(entries) >= before:
                break
        return entries

    def _pruned(self, entries: list[Entry]) -> list[Entry]:
        """Drops the tests and rules whose saving may be the sample's luck, the most doubtful first."""
        while len(entries) > 1:
            costs, simpler = self._outcome(entries)[1], []
            for place, (tests, choice) in enumerate(entries[:-1]):
                simpler.append(others := entries[:place] + entries[place + 1 :])
                fewer = itertools.combinations(tests, len(tests) - 1) if len(tests) > 1 else ()
                simpler += [_inserted(others, place, Entry(kept, choice)) for kept in fewer]
            rises = [self._outcome(candidate)[1] - costs for candidate in simpler]
            scores = [rise.sum() / (np.sqrt((rise**2 / self._counts).sum()) or 1) for rise in rises]
            if min(scores) >= _SURE:
                break
            entries = self._with_best_default(simpler[int(np.argmin(scores))])
        return entries

    def _with_best_rule(self, entries: list[Entry]) -> list[Entry]:
        """A rule at place p takes over the states that go to p or later, so savings add up from the end."""
        places, costs = self._outcome(entries)
        savings = np.where(self._legal, costs - self._costs, 0)
        unit = float(np.abs(savings).max()) or 1.0
        savings = (savings / unit).astype(np.float32)
        groups = [np.flatnonzero(places == place) for place in range(len(entries))]
        rows = [self._by_state[group] for group in groups]

        def totals(gains: Floats) -> Floats:
            """(k, n) -> (k, places, tests): what each row saves with one more test."""
            parts = [gains[:, group] @ holds for group, holds in zip(groups, rows, strict=True)]
            return np.stack(parts[::-1], axis=1).cumsum(axis=1)[:, ::-1]

        beam, found = [Entry((), choice) for choice in range(len(savings))], [entries]
        for choice, gains in enumerate(savings):  # a choice that is seldom legal may need no test
            by_place = np.bincount(places, gains, len(entries))[::-1].cumsum()[::-1]
            if not self._legal[choice].all() and by_place.max() > 0:
                found.append(_inserted(entries, int(by_place.argmax()), Entry((), choice)))
        for depth in range(_MOST_TESTS if len(self._holds) else 0):
            gains = np.array([savings[choice] * self._holds[list(tests)].all(axis=0) for tests, choice in beam])
            saved = totals(gains)
            best, place, test = np.unravel_index(saved.argmax(), saved.shape)
            found.append(_inserted(entries, int(place), Entry((*beam[best].tests, int(test)), beam[best].choice)))
            if depth + 1 < _MOST_TESTS:
                hoped = totals(np.maximum(gains, _LENIENCE * gains))
                beam = list(dict.fromkeys(_extended(beam, saved.max(axis=1)) + _extended(beam, hoped.max(axis=1))))
        return min(found, key=self._loss)


def _extended(beam: list[Entry], saved: Floats) -> list[Entry]:
    """The best among each beginning's two best extensions. `saved` has shape (beginnings, tests)."""
    ranked = np.argsort(-saved, axis=1, kind="stable")[:, :2]
    pairs = [
        (-saved[row, test], rank, row, int(test)) for row, tests in enumerate(ranked) for rank, test in enumerate(tests)
    ]
    longer = (Entry(tuple(sorted({*beam[row].tests, test})), beam[row].choice) for *_, row, test in sorted(pairs))
    return list(dict.fromkeys(longer))[:_BEAM]


def _inserted(entries: list[Entry], place: int, entry: Entry) -> list[Entry]:
    return [*entries[:place], Entry(tuple(sorted(set(entry.tests))), entry.choice), *entries[place:]]

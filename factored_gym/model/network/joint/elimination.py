"""The best joint action exactly, by eliminating one variable after another for a whole batch of states.

One table is carried along. Its axes are the variables that eliminated ones were tied to, the count of each budget so
far, and the batch. A count holds its axis, a *slot*, only from its first variable to its last.
"""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from factored_gym.model.network.joint.rules import Rules, Tally
from factored_gym.model.nodes import Scope
from factored_gym.support.arrays import Floats, Ints

_MOST_WORK = 400_000  # cells for each state: about half a millisecond, which is what a local search takes
_CACHED_LAYOUTS = 32  # one for each largest limit that a batch has had
_FEW_TALLIES = 4  # so few multiply the work by little, in any order
_MOST_AXES = 30  # NumPy 1 allows 32


@dataclass(frozen=True)
class _Step:
    variable: int
    after: Scope  # the variables that the table has once this one is gone
    widening: tuple[Any, ...]  # gives the table the axes (variable, *after)
    rows: Ints  # (terms, variable, *after, 1 for each slot): the cells of the terms that are taken in here
    increments: Ints  # (values, slots)
    tallies: list[int]  # the one in each slot; -1 if it is free
    closing: list[int]  # the slots of the tallies whose last variable this is


@dataclass(frozen=True)
class _Layout:
    shape: tuple[int, ...]  # of the table after a step, without the batch
    moves: list[tuple[int, tuple[Any, ...], tuple[slice, ...]]]  # each value, what it reads, and where that goes
    is_filled: bool  # whether the first move writes every cell
    kind: np.dtype[Any]  # holds any value's position


def cheapest_elimination(rules: Rules, scopes: Sequence[Scope], starts: Ints) -> "Elimination":
    """Where budgets cross, as rows and columns do, it pays to finish each of the shorter ones before the next."""
    tried, tallies = [Elimination(rules, scopes, starts, _order(rules, scopes))], rules.budgets + rules.ties
    if len(tallies) > _FEW_TALLIES:
        longest = sorted(len(tally.increments) for tally in tallies)[(len(tallies) - 1) // 2]
        short = [tuple(tally.increments) for tally in tallies if len(tally.increments) <= longest]
        tried.append(Elimination(rules, scopes, starts, _order(rules, [*scopes, *short])))
    return min(tried, key=lambda elimination: (not elimination.is_affordable, elimination.work))


class Elimination:
    """For terms with these scopes, whose cells begin at the rows `starts`. Use it only if it `is_affordable`."""

    def __init__(self, rules: Rules, scopes: Sequence[Scope], starts: Ints, order: Sequence[int]) -> None:
        self._rules, self._tallies = rules, rules.budgets + rules.ties
        self._steps: list[_Step] = []
        self._layouts = lru_cache(_CACHED_LAYOUTS)(self._layouts_for)
        self.work = self.peak = 0
        """Cells for each state: those visited in all, and the most in one step."""
        place = {variable: k for k, variable in enumerate(order)}
        buckets: list[list[int]] = [[] for _ in order]
        for term, scope in enumerate(scopes):
            buckets[min(map(place.__getitem__, scope))].append(term)
        lasts = [max(tally.increments, key=place.__getitem__) for tally in self._tallies]
        slots = _slots(self._tallies, place)
        self._n_slots = n_slots = slots.shape[1]
        before, lengths = Scope(), np.ones(n_slots, dtype=np.int64)
        caps = np.array([*(max(tally.widest[1], 0) + 1 for tally in self._tallies), 1], dtype=np.int64)
        for variable, terms, held in zip(order, buckets, slots.tolist(), strict=True):
            tied = {other for term in terms for other in scopes[term]}
            axes = tuple(sorted({variable, *before, *tied}, key=place.__getitem__))
            increments = np.zeros((rules.sizes[variable], n_slots), dtype=np.int64)
            for slot, number in enumerate(held):
                increments[:, slot] = self._tallies[number].increments.get(variable, 0) if number >= 0 else 0
            lengths = np.minimum(lengths + increments.max(axis=0), caps[held])
            cells = math.prod(rules.shape(axes)) * math.prod(lengths.tolist())
            self.work, self.peak = self.work + cells, max(self.peak, cells)
            self.is_affordable = self.work <= _MOST_WORK and len(axes) + n_slots <= _MOST_AXES
            if not self.is_affordable:
                return
            shape = [rules.sizes[axis] if axis in tied or axis == variable else 1 for axis in axes]
            rows = np.zeros((len(terms), *shape), dtype=np.int64)
            for cell_rows, term in zip(rows, terms, strict=True):
                grids = np.indices(shape, sparse=True)
                positions = [grids[axes.index(other)] for other in scopes[term]]
                cell_rows[...] = starts[term] + np.ravel_multi_index(positions, rules.shape(scopes[term]))
            closing = [slot for slot, number in enumerate(held) if number >= 0 and lasts[number] == variable]
            widening = tuple(slice(None) if axis in before else None for axis in axes)
            self._steps.append(
                _Step(variable, axes[1:], widening, rows[(..., *[None] * n_slots)], increments, held, closing)
            )
            before, lengths[closing] = axes[1:], 1

    def holds(self, scope: Scope) -> bool:
        """Whether a term with this scope would widen no table."""
        return any({step.variable, *step.after}.issuperset(scope) for step in self._steps if step.variable in scope)

    def solve(self, values: Floats, bounds: Floats, *, track: bool, random: Any = None) -> tuple[Floats, Ints | None]:
        """The greatest sum of the terms in each state, -inf if nothing is legal; with `track`, the actions too.

        With a generator, the actions are drawn in proportion to the exponential of their sum instead.
        """
        n, fixed = values.shape[1], [np.reshape(tie.widest, (2, 1)) for tie in self._rules.ties]
        limits = [*bounds, *fixed]
        caps = [
            max(int(min(high.max(), tally.widest[1])), 0) + 1
            for (_, high), tally in zip(limits, self._tallies, strict=True)
        ]
        table, picks = np.zeros((*[1] * self._n_slots, n)), []
        for step, layout in zip(self._steps, self._layouts((*caps, 1)), strict=True):
            table, pick = _eliminate(table[step.widening], values.take(step.rows, axis=0), layout, track, random)
            closed = []
            for slot in step.closing:
                table, count = _close(table, len(step.after) + slot, limits[step.tallies[slot]], random)
                closed.append(count)
            picks.append((pick, closed))
        return table.reshape(n), self._backtrack(picks, n) if track else None

    def _layouts_for(self, caps: tuple[int, ...]) -> list[_Layout]:
        """A count's axis grows with what can have been spent so far, up to its cap. The last cap is a free slot's."""
        layouts, old = [], [1] * self._n_slots
        for step in self._steps:
            grown = zip(old, step.increments.max(axis=0).tolist(), step.tallies, strict=True)
            new = [min(length + most, caps[number]) for length, most, number in grown]
            lead, moves = (slice(None),) * len(step.after), []
            for value, shifts in enumerate(step.increments.tolist()):
                kept = [min(length, room - shift) for length, room, shift in zip(old, new, shifts, strict=True)]
                if min(kept, default=1) > 0:
                    source = (0 if step.widening[0] is None else value, *lead, *map(slice, kept))
                    target = (
                        *lead,
                        *(slice(shift, shift + length) for shift, length in zip(shifts, kept, strict=True)),
                    )
                    moves.append((value, source, target))
            is_filled = bool(moves) and moves[0][2][len(lead) :] == tuple(slice(0, length) for length in new)
            kind = np.min_scalar_type(len(step.increments) - 1)
            layouts.append(_Layout((*self._rules.shape(step.after), *new), moves, is_filled, kind))
            old = [1 if slot in step.closing else length for slot, length in enumerate(new)]
        return layouts

    def _backtrack(self, picks: list[tuple[Any, list[Ints]]], n: int) -> Ints:
        chosen, columns = np.zeros((len(self._rules.sizes), n), dtype=np.int64), np.arange(n)
        counts = np.zeros((self._n_slots, n), dtype=np.int64)
        for step, (pick, closed) in zip(self._steps[::-1], picks[::-1], strict=True):
            later = [chosen[variable] for variable in step.after]
            for slot, count in zip(step.closing[::-1], closed[::-1], strict=True):
                counts[slot] = _look_up(count, (*later, *counts, columns))
            chosen[step.variable] = _look_up(pick, (*later, *counts, columns))
            counts -= step.increments[chosen[step.variable]].T
        return chosen


def _slots(tallies: Sequence[Tally], place: Mapping[int, int]) -> Ints:
    """Shape (steps, slots): the tally that each slot counts at each step, or -1."""
    spans = sorted((min(map(place.__getitem__, tally.increments)), number) for number, tally in enumerate(tallies))
    slots: list[Ints] = []
    for first, number in spans:
        slot = next((slot for slot in slots if slot[first] < 0), None)
        if slot is None:
            slots.append(slot := np.full(len(place), -1))
        slot[first : max(map(place.__getitem__, tallies[number].increments)) + 1] = number
    return np.array(slots, dtype=np.int64).reshape(len(slots), len(place)).T


def _eliminate(table: Floats, terms: Floats, layout: _Layout, track: bool, random: Any) -> tuple[Floats, Any]:
    """Takes the best over the table's first axis; with `track`, also which value that is."""
    gains, best = terms[0] if len(terms) == 1 else np.add.reduce(terms), np.empty((*layout.shape, table.shape[-1]))
    pick = np.zeros(best.shape, layout.kind) if track else None
    if not layout.is_filled:
        best.fill(-np.inf)
    for value, source, target in layout.moves:
        if value == layout.moves[0][0]:
            np.add(table[source], gains[value], out=best[target])
            if pick is not None and value:
                pick[target] = value
        else:
            _absorb(best[target], table[source] + gains[value], None if pick is None else pick[target], value, random)
    return best, pick


def _look_up(array: Any, index: tuple[Ints, ...]) -> Any:
    # A state without a legal action follows picks that mean nothing, and may point outside.
    return array.take(np.ravel_multi_index(index, array.shape, mode="clip"))


def _absorb(best: Floats, candidate: Floats, pick: Any, value: int, random: Any) -> None:
    """Merges one more value's sums into `best`, and notes in `pick` where it is the one to take."""
    wins: Any
    if random is None:
        wins = candidate > best if pick is not None else None
        np.maximum(best, candidate, out=best)
    else:
        np.logaddexp(best, candidate, out=best)
        wins = best - random.exponential(size=best.shape[-1]) < candidate
    if pick is not None:
        marks = wins.view(np.uint8) if value == 1 else wins * pick.dtype.type(value)
        np.maximum(pick, marks, out=pick)  # values come in increasing order


def _close(table: Floats, axis: int, limits: Floats, random: Any) -> tuple[Floats, Ints]:
    """Keeps the best count within the limits. The axis stays, with length 1."""
    counts = np.arange(table.shape[axis]).reshape(-1, *[1] * (table.ndim - axis - 1))
    table = np.where((limits[0] <= counts) & (counts <= limits[1]), table, -np.inf)
    if random is None:
        return table.max(axis=axis, keepdims=True), table.argmax(axis=axis, keepdims=True)
    noise = random.gumbel(size=(*counts.shape[:-1], table.shape[-1]))
    return np.logaddexp.reduce(table, axis=axis, keepdims=True), (table + noise).argmax(axis=axis, keepdims=True)


def _order(rules: Rules, scopes: Sequence[Scope]) -> list[int]:
    """Greedy: next comes the variable that leaves the smallest table. Wide sums come last."""
    neighbours: list[set[int]] = [set() for _ in rules.sizes]
    for scope in scopes:
        for variable in scope:
            neighbours[variable].update(scope)
    remaining, frontier, order = dict.fromkeys(range(rules.n_free)), set[int](), list[int]()
    gone, logs = set[int](), np.log(rules.sizes).tolist()

    def growth(variable: int) -> tuple[float, int]:
        joining = neighbours[variable] - frontier - gone - {variable}
        return round(sum(logs[other] for other in joining) - logs[variable] * (variable in frontier), 9), variable

    while remaining:
        near = frontier.union(*(neighbours[variable] for variable in frontier)) & remaining.keys()
        first = next(iter(remaining))
        variable = min(near or neighbours[first] & remaining.keys() | {first}, key=growth)
        order.append(variable)
        gone.add(variable)
        del remaining[variable]
        frontier = (frontier | neighbours[variable]) - gone
    return [*order, *range(rules.n_free, len(rules.sizes))]

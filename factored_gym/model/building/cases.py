"""Sorts the actions of a factor into cases: those that share a table."""

import hashlib
from collections.abc import Iterable, Sequence

import numpy as np

from factored_gym.model.factors import Case, Factor, SparseCells, Table
from factored_gym.model.packing import content, cut, packed
from factored_gym.support.arrays import Bools

_LONGEST_KEY = 1 << 12  # bytes


def by_action(table: Table, actions: Sequence[int], action_node: int) -> list[Case]:
    """The table for each of the actions. One that reads the action is cut along that axis."""
    if action_node not in table.scope:
        return [Case(tuple(actions), table)]
    axis, cells = table.scope.index(action_node), table.cells
    scope = table.scope[:axis] + table.scope[axis + 1 :]
    blanks = None if table.blank is None else np.moveaxis(table.blank, axis, 0)

    def blank(action: int) -> Bools | None:
        return np.array(blanks[action]) if blanks is not None and blanks[action].any() else None

    if isinstance(cells, SparseCells) and len(cells.shape) > 1:
        return merged(Case((a,), Table(scope, cut(cells, {axis: a}), blank(a))) for a in actions)
    slices, alike = np.moveaxis(table.values, axis, 0), dict[tuple[bytes, bytes], list[int]]()
    for action in actions:
        key = _digest(slices[action].tobytes()), b"" if blanks is None else blanks[action].tobytes()
        alike.setdefault(key, []).append(action)
    parts = (np.array(slices[group[0]], order="C") for group in alike.values())
    are_chances = len(cells.shape) > len(table.scope)
    return [
        Case(tuple(group), Table(scope, packed(part) if are_chances else part, blank(group[0])))
        for group, part in zip(alike.values(), parts, strict=True)
    ]


def factor_of(defaults: list[Case], overrides: list[Case]) -> Factor:
    """The default is the table that serves the most actions among `defaults`. An override that equals it is dropped."""
    default = max(defaults, key=lambda case: len(case.actions))
    if len(defaults) == 1 and not overrides:
        return Factor(default.table)
    overridden = {action for case in overrides for action in case.actions}
    others = [Case(tuple(set(case.actions) - overridden), case.table) for case in defaults if case is not default]
    first, *cases = merged([Case((), default.table), *(case for case in [*others, *overrides] if case.actions)])
    return Factor(first.table, tuple(sorted(cases, key=lambda case: case.actions)))


def merged(cases: Iterable[Case]) -> list[Case]:
    """Cases with equal tables joined, in the order of their first. A blank row equals only a blank row."""
    groups: dict[tuple[object, ...], tuple[list[int], Table]] = {}
    cases = list(cases)
    is_dense = all(isinstance(case.table.cells, np.ndarray) for case in cases)
    for case in cases:
        table = case.table
        numbers = _digest((table.values + 0.0).tobytes() if is_dense else content(table.cells))
        key = (table.scope, None if table.blank is None else table.blank.tobytes(), numbers)
        groups.setdefault(key, ([], table))[0].extend(case.actions)
    return [Case(tuple(sorted(actions)), table) for actions, table in groups.values()]


def _digest(numbers: bytes) -> bytes:
    """A key that is no second copy of a large table."""
    return numbers if len(numbers) <= _LONGEST_KEY else hashlib.sha256(numbers).digest()

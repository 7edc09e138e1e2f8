"""A model's checked parts, with names resolved to positions: what the network and planners read."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from factored_gym.support.arrays import frozen


@dataclass(frozen=True, eq=False)
class Table:
    """A function of the variables in `scope`. A transition's has one more axis: the next value."""

    scope: tuple[int, ...]
    values: NDArray[Any]

    def __post_init__(self) -> None:
        frozen(self.values)

    def __reduce__(self) -> tuple[Any, ...]:
        # Through the constructor, because pickle makes arrays writable again.
        return Table, (self.scope, self.values)


@dataclass(frozen=True, eq=False)
class Case:
    """A table that holds for some of the actions."""

    actions: tuple[int, ...]
    table: Table


@dataclass(frozen=True, eq=False)
class Factor:
    """One variable's transition or one reward term: a default table, and the cases that replace it."""

    default: Table
    cases: tuple[Case, ...] = ()

    @property
    def tables(self) -> list[Table]:
        """The default table, then those of the cases."""
        return [self.default, *(case.table for case in self.cases)]

    @property
    def scope(self) -> tuple[int, ...]:
        """The variables that it reads under any action."""
        return tuple(dict.fromkeys(variable for table in self.tables for variable in table.scope))


@dataclass(frozen=True, eq=False)
class Factors:
    """All the tables of a model. `transitions` and `start` are in the order of the variables."""

    transitions: tuple[Factor, ...]
    rewards: tuple[Factor, ...]
    terminals: tuple[Table, ...]
    preconditions: tuple[Case, ...]
    start: tuple[Table, ...]

"""The parts from which a user builds a model. `FactoredMDP` checks them.

Wherever a table is expected, a function will do: it is called once for each combination of the
scope's values (names where the variable has them, otherwise integers) and its results are tabulated.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from numpy.typing import ArrayLike

TableLike = ArrayLike | Callable[..., Any]


@dataclass(frozen=True, eq=False)
class Override:
    """An action's table, where it depends on other variables than the default table does.

    Args:
        scope: The variables that this table reads.
        table: As for the `Transition` or the `Reward` that it is part of.
    """

    scope: Sequence[str]
    table: TableLike


@dataclass(frozen=True, eq=False)
class Transition:
    """P(next value of `variable` | current values of `parents`, action).

    Args:
        variable: The variable whose next value this describes.
        parents: The variables that it depends on. List the variable itself if it is one.
        table: Axes: the parents in order, then the next value. A function returns a list of
            probabilities, a mapping from values to probabilities, or the one certain value.
        overrides: The table (or `Override`) of each action, or tuple of actions, that differs.
    """

    variable: str
    parents: Sequence[str]
    table: TableLike
    overrides: Mapping[Any, TableLike | Override] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Reward:
    """One term of the reward, which is the sum of all terms on the current state and action.

    Args:
        scope: The variables that it depends on; may be empty.
        table: One axis for each variable of the scope.
        overrides: The table (or `Override`) of each action, or tuple of actions, that differs.
    """

    scope: Sequence[str]
    table: TableLike
    overrides: Mapping[Any, TableLike | Override] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Terminal:
    """The episode ends in every state where this condition holds. Such a state earns nothing.

    Args:
        scope: The variables that it reads.
        table: True or false, with one axis for each variable of the scope.
    """

    scope: Sequence[str]
    table: TableLike


@dataclass(frozen=True, eq=False)
class Precondition:
    """Some actions are legal only in the states where this condition holds.

    Args:
        actions: One name, or several.
        scope: The variables that it reads.
        table: True or false, with one axis for each variable of the scope.
    """

    actions: str | Sequence[str]
    scope: Sequence[str]
    table: TableLike

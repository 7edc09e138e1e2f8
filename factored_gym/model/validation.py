"""Checks a model's declarations against each other and resolves their names."""

from collections.abc import Callable, Iterable, Mapping
from functools import partial
from numbers import Integral
from typing import Any, TypeVar

import numpy as np

from factored_gym.model.declarations import Override, Precondition, Reward, Terminal, Transition
from factored_gym.model.factors import Case, Factor, Factors, Table
from factored_gym.model.spaces import Spaces, Values
from factored_gym.model.tabulation import Tabulator, check_names, require_table_memory
from factored_gym.support.checks import listing, unknown
from factored_gym.support.errors import ModelError

Part = TypeVar("Part")


def check_variables(variables: Any) -> dict[str, Values]:
    """Each variable's values, from its size or its value names."""
    if not isinstance(variables, Mapping) or not variables:
        raise ModelError(
            f"variables: expected a non-empty mapping from names to sizes or value names, got {variables!r}"
        )
    checked: dict[str, Values] = {}
    for name in check_names(list(variables), "variables"):
        values = variables[name]
        if isinstance(values, Integral) and not isinstance(values, bool):
            require_table_memory(int(values), f"variable {name!r}", 1)
            checked[name] = range(int(values))
        elif isinstance(values, range) and values == range(len(values)):
            checked[name] = values
        else:
            checked[name] = check_names(values, f"variable {name!r} (a size, or value names)")
        if not checked[name]:
            raise ModelError(f"variable {name!r}: expected at least one value, got {values!r}")
    return checked


def check_actions(actions: Any) -> tuple[str, ...]:
    """The actions' names."""
    names = check_names(actions, "actions")
    if not names:
        raise ModelError("actions: expected at least one")
    return names


class FactorBuilder:
    """Resolves the declarations of one model."""

    def __init__(self, spaces: Spaces) -> None:
        self._tabulator = Tabulator(spaces)
        self._actions = {name: position for position, name in enumerate(spaces.actions)}

    def build(self, transitions: Any, rewards: Any, terminals: Any, preconditions: Any, start: Any) -> Factors:
        """The tables of all the declarations."""
        return Factors(
            self._transitions(_parts(transitions, Transition, "transitions")),
            tuple(self._reward(i, part) for i, part in enumerate(_parts(rewards, Reward, "rewards"))),
            tuple(
                self._condition(part, f"terminal condition {i}")
                for i, part in enumerate(_parts(terminals, Terminal, "terminals"))
            ),
            tuple(
                Case(
                    self._action_group(part.actions, f"precondition {i}"),
                    self._condition(part, f"precondition {i} (of {part.actions!r})"),
                )
                for i, part in enumerate(_parts(preconditions, Precondition, "preconditions"))
            ),
            self._start(start),
        )

    def _transitions(self, transitions: list[Transition]) -> tuple[Factor, ...]:
        tabulator = self._tabulator
        factors: dict[int, Factor] = {}
        for part in transitions:
            variable = tabulator.spaces.position(part.variable, "transitions")
            where = f"transition of {part.variable!r}"
            if variable in factors:
                raise ModelError(f"{where} is repeated; expected one for each variable")
            tabulate = partial(tabulator.probabilities, variable=variable)
            factors[variable] = self._factor(part.parents, part.table, part.overrides, tabulate, where)
        missing = [name for position, name in enumerate(tabulator.names) if position not in factors]
        if missing:
            raise ModelError(f"the transition of {listing(missing)} is missing; expected one for each variable")
        return tuple(factors[position] for position in range(len(factors)))

    def _reward(self, number: int, part: Reward) -> Factor:
        where = f"reward {number} (on {part.scope!r})"
        return self._factor(part.scope, part.table, part.overrides, self._tabulator.numbers, where)

    def _condition(self, part: Terminal | Precondition, where: str) -> Table:
        return self._tabulator.conditions(self._tabulator.scope(part.scope, where), part.table, where)

    def _factor(self, names: Any, table: Any, overrides: Any, tabulate: Callable[..., Table], where: str) -> Factor:
        scope = self._tabulator.scope(names, where)
        default = tabulate(scope, table=table, where=where)
        if overrides is None:
            return Factor(default)
        if not isinstance(overrides, Mapping):
            raise ModelError(f"{where}: overrides must map action names to tables, got {overrides!r}")
        # Actions with equal tables share one case, and an override that changes nothing is dropped.
        groups: dict[tuple[Any, ...], tuple[list[int], Table]] = {}
        overridden: set[int] = set()
        for key, override in overrides.items():
            actions = self._action_group(key, f"{where}, overrides")
            place = f"{where}, action {key!r}"
            if overridden.intersection(actions):
                raise ModelError(f"{place}: an action is repeated in the overrides")
            overridden.update(actions)
            if isinstance(override, Override):
                variant = tabulate(self._tabulator.scope(override.scope, place), table=override.table, where=place)
            else:
                variant = tabulate(scope, table=override, where=place)
            if variant.scope != scope or not np.array_equal(variant.values, default.values):
                groups.setdefault((variant.scope, variant.values.tobytes()), ([], variant))[0].extend(actions)
        cases = [Case(tuple(sorted(actions)), variant) for actions, variant in groups.values()]
        return Factor(default, tuple(sorted(cases, key=lambda case: case.actions)))

    def _action_group(self, key: Any, where: str) -> tuple[int, ...]:
        names = check_names(key, where) if isinstance(key, tuple | list) else (key,)
        for name in names:
            if not isinstance(name, str) or name not in self._actions:
                raise ModelError(f"{where}: {unknown('action', name, self._actions)}")
        if not names:
            raise ModelError(f"{where}: expected at least one action")
        return tuple(self._actions[name] for name in names)

    def _start(self, start: Any) -> tuple[Table, ...]:
        tabulator = self._tabulator
        if not isinstance(start, Mapping):
            raise ModelError(f"start: expected a mapping from variables to values or distributions, got {start!r}")
        for name in start:
            tabulator.spaces.position(name, "start")
        missing = [name for name in tabulator.names if name not in start]
        if missing:
            raise ModelError(f"start: {listing(missing)} is missing; expected a value for each variable")
        tables = []
        for variable, name in enumerate(tabulator.names):
            where = f"start of {name!r}"
            row = tabulator.distribution(variable, start[name], where)
            tables.append(tabulator.probabilities((), variable, row, where))
        return tuple(tables)


def _parts(parts: Any, kind: type[Part], what: str) -> list[Part]:
    if not isinstance(parts, Iterable) or isinstance(parts, str | Mapping):
        raise ModelError(f"{what}: expected a list of fg.{kind.__name__}, got a {type(parts).__name__}")
    parts = list(parts)
    for part in parts:
        if not isinstance(part, kind):
            raise ModelError(f"{what}: expected only fg.{kind.__name__}, got a {type(part).__name__}")
    return parts

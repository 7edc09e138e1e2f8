"""Resolves the names in a model's declarations to nodes, and refuses a step that is no acyclic network."""

import difflib
import graphlib
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from factored_gym.model.building.chances import Digit
from factored_gym.model.building.sums import sum_rule
from factored_gym.model.building.weights import check_weight, given_weights, weighted
from factored_gym.model.declarations import ACTION, STEP, Given, Intermediate, Override, Sum
from factored_gym.model.nodes import DIGIT_BASE, DigitRule, Name, Nodes, Scope, SumRule
from factored_gym.model.spaces import Spaces
from factored_gym.model.values import Values, check_names, check_ordered, check_values, refuse_repeats
from factored_gym.support.checks import listing
from factored_gym.support.errors import ModelError
from factored_gym.support.memory import require_memory

_WIDE_SUM = 64  # combinations of action variables: with more, planners treat their sum as a variable of its own


class Wiring:
    """Numbers the nodes of one model.

    Args:
        spaces: The state variables and the actions.
        intermediates: Their declarations.
        reads_step: Whether any declaration names `fg.STEP`.
        horizon: The model's.
    """

    def __init__(
        self, spaces: Spaces, intermediates: Sequence[Intermediate | Sum | Digit], reads_step: bool, horizon: int | None
    ) -> None:
        self._spaces = spaces
        names = check_names([part.name for part in intermediates], "intermediates")
        self._parts = dict(zip(names, intermediates, strict=True))
        decisions = spaces.action_variables
        for what, group in (("intermediates", names), ("action_variables", decisions)):
            for name in group:
                if name in spaces.variables or name.removesuffix("'") in spaces.variables:
                    raise ModelError(f"{what}: {name!r} is taken by a state variable; choose another name")
                if what == "intermediates" and name in decisions:
                    raise ModelError(f"{what}: {name!r} is taken by an action variable; choose another name")
        self._weights = {name: _terms(part) for name, part in self._parts.items() if isinstance(part, Sum | Digit)}
        sums = [name for name in acyclic_order(self._weights) if name in self._weights]
        known: dict[Name, None] = dict.fromkeys([STEP] if reads_step and horizon else [])
        for name in sums:
            if all(term in known or term in spaces.variables for term in self._weights[name]):
                known[name] = None
        self._known = known
        drawn = [name for name in names if name not in self._weights]
        wide = [name for name in sums if self._is_wide_sum_of_actions(name)]
        between = [
            *known,
            *drawn,
            *decisions,
            *wide,
            *(name for name in sums if name not in known and name not in wide),
        ]
        self._first_next = len(spaces.names) + len(between)
        self._numbers: dict[Name, int] = {name: node for node, name in enumerate([*spaces.names, *between])}
        if not spaces.is_joint:
            self._numbers[ACTION] = self._first_next + len(spaces.names)

        values: dict[Name, Values] = dict(decisions.items())
        if STEP in known:
            require_memory(24 * (horizon or 0), f"a table over fg.STEP with a horizon of {horizon:,}")
            values[STEP] = range(horizon or 0)
        for name, part in self._parts.items():
            if isinstance(part, Intermediate):
                values[name] = check_values(part.values, f"intermediate {name!r}")
        rules = {self._numbers[name]: self._sum(name, values) for name in sums}
        action_sums = {self._numbers[name]: rules.pop(self._numbers[name]) for name in wide}
        n_known = len(spaces.names) + len(known)
        self.nodes = Nodes(spaces, {name: values[name] for name in between}, n_known, rules, action_sums)

    def scope(self, names: Any, where: str) -> Scope:
        """The nodes that a declaration names."""
        if type(names) is not list and type(names) is not tuple:
            names = check_ordered(names, f"{where}, its variables")
        scope = tuple([self.node(name, where) for name in names])
        if len(set(scope)) < len(scope):
            refuse_repeats(self.nodes.names_of(scope), f"{where}, its variables")
        return scope

    def node(self, name: object, where: str) -> int:
        """The node of one name. A variable that is really called `stock'` wins over the next value of `stock`."""
        if isinstance(name, (str, Given)) and name in self._numbers:
            return self._numbers[name]
        if isinstance(name, str) and name.endswith("'") and name[:-1] in self._spaces.variables:
            return self._first_next + self._numbers[name[:-1]]
        if name is ACTION:
            raise ModelError(f"{where}: fg.ACTION is for models with actions=; name the action variables instead")
        if name is STEP:
            raise ModelError(f"{where}: fg.STEP needs a horizon; give one, or count time in a state variable")
        raise ModelError(f"{where}: {self._unknown(name)}")

    def _is_wide_sum_of_actions(self, name: str) -> bool:
        sizes = [len(self._spaces.action_variables.get(str(term), ())) for term in self._weights[name]]
        return math.prod(sizes) > _WIDE_SUM

    def _sum(self, name: Any, values: dict[Name, Values]) -> SumRule:
        """Its values are added to `values`, where those of its terms must be."""
        part, labels, variables = self._parts[name], list(self._weights[name]), self._spaces.values
        where = f"the chance {part.chance.name!r}" if isinstance(part, Digit) else f"the sum {name!r}"
        terms = tuple(self.node(label, where) for label in labels)
        term_values = {
            label: values[label] if label in values else variables[term - self._first_next * (term >= self._first_next)]
            for label, term in zip(labels, terms, strict=True)
        }
        if isinstance(part, Digit):
            values[name] = range(DIGIT_BASE + (not part.is_fine))
            return self._digit(part, terms, term_values, where)
        weights = (check_weight(self._weights[name][k], k, term_values[k], where, whole=True) for k in labels)
        rule, values[name] = sum_rule(name, terms, labels, list(term_values.values()), tuple(weights))
        return rule

    def _digit(self, digit: Digit, terms: Scope, values: dict[Name, Values], where: str) -> DigitRule:
        shares = {label: np.zeros((len(values[label]), 2)) for label in values}
        for label in values:
            if label not in self._known and label not in self._spaces.variables:
                raise ModelError(
                    f"{where} cannot read {label!r}, which is not known before the step. "
                    "It may read state variables and sums of them"
                )
        for column, given in enumerate([digit.chance.terms, digit.chance.out_of]):
            if given is None:  # out of 1
                next(iter(shares.values()))[:, column] = 1
                continue
            for label, weight in given_weights(given, where).items():
                checked = check_weight(weight, label, values[label], where, whole=False)
                shares[label][:, column] = weighted(checked, label, values[label], where)
        tables = tuple(shares.values())
        weights = tuple(tuple(table.ravel().tolist()) for table in tables)
        nothing = tuple(np.zeros(len(table), dtype=np.int64) for table in tables)
        return DigitRule(terms, weights, nothing, np.arange(DIGIT_BASE + (not digit.is_fine)), tables, digit.is_fine)

    def _unknown(self, name: object) -> str:
        if not isinstance(name, str) or not name:
            return f"a name must be a non-empty string, got {name!r}"
        # Editors turn a prime into a curly quote, and papers write one in several ways.
        bare, variables = name.strip().rstrip("'’′`´\""), self._spaces.variables
        if bare in self._parts or bare in self._spaces.action_variables:
            return f"unknown variable {name!r} (did you mean {bare!r}?); it has no next value"
        for given in Given:
            if bare.lower().removeprefix("fg.") in (given.value, "time", "t")[: 3 if given is STEP else 1]:
                return f"unknown variable {name!r} (did you mean {given}, without quotes?)"
        known = [*variables, *self._spaces.action_variables, *self._parts]
        close = difflib.get_close_matches(bare, known, n=1)
        meant = close[0] + "'" * (bare != name.strip() and close[0] in variables) if close else None
        hint = f" (did you mean {meant!r}?)" if meant else ""
        return f"unknown variable {name!r}{hint}; expected one of {listing(known, 12)}"


def _terms(part: Sum | Digit) -> dict[Name, Any]:
    if isinstance(part, Sum):
        return given_weights(part.terms, f"the sum {part.name!r}")
    chance, where = part.chance, f"the chance {part.chance.name!r}"
    return given_weights(chance.terms, where) | ({} if chance.out_of is None else given_weights(chance.out_of, where))


def acyclic_order(parents: Mapping[Any, Iterable[Any]], spell: Any = lambda node: node) -> list[Any]:
    """Parents before their children. `spell` gives a node's name for the message about a cycle."""
    try:
        return list(graphlib.TopologicalSorter(parents).static_order())
    except graphlib.CycleError as error:
        path = " -> ".join(str(spell(node)) for node in error.args[1])
        raise ModelError(
            f"the step has a cycle: {path}, where each is read by the next. "
            "Let one of them read a current value, or let both read one fg.Intermediate"
        ) from None


def scopes_in(part: object) -> list[Any]:
    """The lists of names in a declaration and its overrides, unchecked."""
    fields = vars(part)
    scopes = [fields[key] for key in ("parents", "scope", "terms", "out_of") if key in fields]
    overrides = fields.get("overrides")
    if isinstance(overrides, (dict, Mapping)):
        scopes += [table.scope for table in overrides.values() if isinstance(table, Override)]
    return scopes

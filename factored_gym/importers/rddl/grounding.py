"""From pyRDDLGym's syntax tree to ground expressions over numbered state and action fluents."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from factored_gym.importers.rddl.expressions import OPERATIONS, Algebra, Expression, Node
from factored_gym.support.errors import ModelError

Bindings = dict[str, int]

_AGGREGATES = {"sum": "+", "avg": "+", "prod": "*", "minimum": "min", "maximum": "max"}


@dataclass(frozen=True)
class Fluent:
    """A ground state or action fluent. `initial` is its value at the start, or its default."""

    base: str
    arguments: tuple[int, ...]
    name: str
    key: str  # pyRDDLGym's name
    values: tuple[str, ...]
    is_boolean: bool
    initial: int


def refuse_unsupported(lifted: Any) -> None:
    """What the declarations alone rule out."""
    for name in lifted.observ_fluents:
        raise ModelError(
            f"{name} is an observation fluent: the problem is partially observed, and a factored MDP is not"
        )
    for name in (*lifted.state_fluents, *lifted.action_fluents):
        if lifted.variable_ranges[name] in ("real", "int"):
            kind = {"real": "real-valued", "int": "integer-valued"}[lifted.variable_ranges[name]]
            raise ModelError(
                f"the {lifted.variable_types[name]} {name} is {kind}; only boolean and enumerated ones can be imported"
            )


class Grounder:
    """Non-fluents are folded in, and intermediate and next-state fluents are written out where they are read."""

    def __init__(self, lifted: Any) -> None:
        self._lifted, self.algebra = lifted, Algebra()
        self.states, self.actions = self._fluents(lifted.state_fluents), self._fluents(lifted.action_fluents)
        self._known: dict[tuple[str, tuple[int, ...]], Expression] = {}
        for op, fluents in [("state", self.states), ("action", self.actions)]:
            for number, fluent in enumerate(fluents):
                self._known[fluent.base, fluent.arguments] = self.algebra.node(op, label=number)
        for name, values in lifted.non_fluents.items():
            self._known.update({(name, arguments): value for arguments, value in self._entries(name, values)})
        self._serial = itertools.count()

    def fluent(self, base: str, arguments: tuple[int, ...]) -> Expression:
        if (base, arguments) not in self._known:
            parameters, tree = self._lifted.cpfs[base]
            reader, self.algebra.subject = self.algebra.subject, self._name(base, arguments)
            bindings = {variable: value for (variable, _), value in zip(parameters, arguments, strict=True)}
            self._known[base, arguments] = self._ground(tree, bindings)
            self.algebra.subject = reader
        return self._known[base, arguments]

    def ground(self, tree: Any, subject: str) -> Expression:
        self.algebra.subject = subject
        return self._ground(tree, {})

    def _ground(self, tree: Any, bindings: Bindings) -> Expression:
        if isinstance(tree, str):
            return bindings[tree] if tree.startswith("?") else self._lifted.object_to_index[tree.lstrip("@")]
        (kind, op), parts, algebra = tree.etype, tree.args, self.algebra
        algebra.spend()
        if kind == "constant":
            return parts
        if kind == "pvar":
            if op not in self._lifted.variable_params:
                return self._ground(op, bindings)
            return self._read(op, tuple([self._ground(argument, bindings) for argument in parts[1] or ()]))
        if kind == "aggregation":
            return self._aggregate(op, parts, bindings)
        if kind == "randomvar":
            return self._random(op, parts, bindings)
        if kind == "control":
            return self._branch(op, parts, bindings)
        if kind not in ("arithmetic", "boolean", "relational", "func") or (kind == "func" and op not in OPERATIONS):
            raise ModelError(f"{algebra.subject} uses {op} ({kind}), which cannot be imported")
        operands = (self._ground(part, bindings) for part in parts)
        if op in ("^", "&", "|"):
            return algebra.connect("or" if op == "|" else "and", operands)
        if op == "=>":
            return algebra.connect("or", itertools.chain([algebra.make("not", next(operands))], operands))
        if op == "-":
            *minuend, subtrahend = operands
            return algebra.make("+", *minuend, algebra.make("*", -1, subtrahend))
        return algebra.make({"~": "not", "<=>": "=="}.get(op, op), *operands)

    def _read(self, base: str, arguments: tuple[Any, ...]) -> Expression:
        """An argument that is itself a fluent turns the read into a choice among its values."""
        for place, argument in enumerate(arguments):
            if isinstance(argument, Node):
                size = len(self._objects(self._lifted.variable_params[base][place]))
                options = [
                    self._read(base, (*arguments[:place], value, *arguments[place + 1 :])) for value in range(size)
                ]
                return self._select(argument, list(enumerate(options)), options.pop())
        return self.fluent(base, tuple(map(int, arguments)))

    def _select(self, selector: Expression, cases: list[tuple[Any, Expression]], otherwise: Expression) -> Expression:
        for value, result in reversed(cases):
            otherwise = self.algebra.make("if", self.algebra.make("==", selector, value), result, otherwise)
        return otherwise

    def _branch(self, op: str, parts: Any, bindings: Bindings) -> Expression:
        selector = self._ground(parts[0], bindings)
        if op == "if":
            if not isinstance(selector, Node):
                return self._ground(parts[1 if selector else 2], bindings)
            return self.algebra.make("if", selector, *(self._ground(part, bindings) for part in parts[1:]))
        cases = [
            (self._ground(own[0], bindings), self._ground(own[1], bindings)) for tag, own in parts[1:] if tag == "case"
        ]
        defaults = [self._ground(own, bindings) for tag, own in parts[1:] if tag == "default"]
        return self._select(selector, cases, defaults[0] if defaults else cases[-1][1])

    def _each(self, declared: Any, tree: Any, bindings: Bindings) -> Iterator[Expression]:
        variables = [variable for _, (variable, _) in declared]
        for values in itertools.product(*(range(len(self._objects(kind))) for _, (_, kind) in declared)):
            yield self._ground(tree, bindings | dict(zip(variables, values, strict=True)))

    def _aggregate(self, op: str, parts: Any, bindings: Bindings) -> Expression:
        each = self._each(parts[:-1], parts[-1], bindings)
        if op in ("forall", "exists"):
            return self.algebra.connect("and" if op == "forall" else "or", each)
        operands = list(each)
        total = self.algebra.make(_AGGREGATES.get(op, op), *operands)
        return self.algebra.make("/", total, len(operands)) if op == "avg" else total

    def _random(self, distribution: str, parts: Any, bindings: Bindings) -> Expression:
        algebra = self.algebra
        if distribution in ("KronDelta", "DiracDelta"):
            return self._ground(parts[0], bindings)
        if distribution == "Bernoulli":
            chance = self._ground(parts[0], bindings)
            chances = [algebra.make("+", 1, algebra.make("*", -1, chance)), chance]
        elif distribution in ("Discrete", "UnnormDiscrete"):
            given = {name.lstrip("@"): tree for _, (name, tree) in parts[1:]}
            chances = [self._ground(given[name], bindings) for name in self._objects(parts[0][1])]
        elif distribution in ("Discrete(p)", "UnnormDiscrete(p)"):
            chances = list(self._each(parts[:-1], parts[-1][0], bindings))
        else:
            raise ModelError(
                f"{algebra.subject} draws from {distribution}; only Bernoulli and Discrete draws can be imported"
            )
        if distribution.startswith("Unnorm"):
            total = algebra.make("+", *chances)
            chances = [algebra.make("/", chance, total) for chance in chances]
        return algebra.draw((algebra.subject, next(self._serial)), chances)

    def _objects(self, kind: str) -> list[str]:
        return self._lifted.type_to_objects[kind]

    def _spelt(self, base: str, arguments: tuple[int, ...]) -> list[str]:
        kinds = self._lifted.variable_params[base]
        return [self._objects(kind)[index] for kind, index in zip(kinds, arguments, strict=True)]

    def _name(self, base: str, arguments: tuple[int, ...]) -> str:
        return f"{base}({','.join(self._spelt(base, arguments))})" if arguments else base

    def _entries(self, base: str, values: Any) -> Iterator[tuple[tuple[int, ...], Any]]:
        kinds = self._lifted.variable_params[base]
        places = np.ndindex(*(len(self._objects(kind)) for kind in kinds))
        for arguments, value in zip(places, values if kinds else [values], strict=True):
            yield arguments, self._lifted.object_to_index[value] if isinstance(value, str) else value

    def _fluents(self, initial: dict[str, Any]) -> list[Fluent]:
        fluents = []
        for base, values in initial.items():
            kind = self._lifted.variable_ranges[base]
            names = ("false", "true") if kind == "bool" else tuple(self._objects(kind))
            for arguments, value in self._entries(base, values):
                key = self._lifted.ground_var(base, self._spelt(base, arguments))
                fluents.append(
                    Fluent(base, arguments, self._name(base, arguments), key, names, kind == "bool", int(value))
                )
        return fluents

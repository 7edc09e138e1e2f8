"""Assembles a `FactoredMDP` from a ground RDDL problem."""

import math
import warnings
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from factored_gym.importers.rddl import parsing
from factored_gym.importers.rddl.expressions import Expression, Label, Node, states_of
from factored_gym.importers.rddl.grounding import Grounder
from factored_gym.importers.rddl.joint_actions import JointAction, joint_actions
from factored_gym.importers.rddl.probabilities import Evaluator
from factored_gym.importers.rddl.reward_terms import reward_terms
from factored_gym.importers.rddl.rounding import Order, summation_orders
from factored_gym.importers.rddl.shared_draws import find_draw, shared_draws
from factored_gym.importers.rddl.type_checks import check_problem
from factored_gym.model import FactoredMDP, Intermediate, Override, Precondition, Reward, Terminal, Transition
from factored_gym.model.tabulation import BYTES_PER_CELL
from factored_gym.support.arrays import Floats
from factored_gym.support.checks import check_integer, format_count
from factored_gym.support.errors import MemoryLimitError, ModelError
from factored_gym.support.files import PathLike
from factored_gym.support.memory import require_memory

Variants = dict[Expression, list[int]]
"""What an expression becomes under the joint actions, with those that make it so. The no-op's comes first."""
ScopedTable = tuple[list[str], Floats]

_ACTIONS_PER_STEP = 30  # grouping so many takes as long as one of the algebra's steps


def from_rddl(
    domain: PathLike,
    instance: PathLike | int | None = None,
    *,
    max_actions: int = 10_000,
    max_table_rows: int = 2**20,
    instance_name: str | None = None,
) -> FactoredMDP:
    """The exact model of an RDDL instance. What a factored MDP cannot hold is refused, with the reason.

    Args:
        domain: A file, or a problem's name in rddlrepository.
        instance: A file, or an instance's name in rddlrepository. None if `domain` is a file that holds both.
        max_actions: Refuse more joint actions than this.
        max_table_rows: Refuse a table with more rows than this.
        instance_name: Which instance to take, from a file that holds several.

    Returns:
        A model with a variable for each ground state fluent, and an action for each allowed joint action.

    Raises:
        FileFormatError: If a file has a syntax error, or lacks a block.
        ModelError: If the problem is ill-typed, or a factored MDP cannot hold it.
        MemoryLimitError: If a table is too large.
        InputError: If a name is unknown.
        MissingExtraError: Without the `rddl` extra.
        OSError: If a file cannot be read.

    Example:
        >>> fg.from_rddl("SysAdmin_MDP_ippc2011", 1).actions[:3]
        ('noop', 'reboot(c1)', 'reboot(c2)')
    """
    limits = check_integer("max_actions", max_actions), check_integer("max_table_rows", max_table_rows)
    lifted = parsing.parse(parsing.locate(domain, instance), instance_name)
    name = f"{lifted.ast.domain.name}, {lifted.ast.instance.name}"
    try:
        orders = summation_orders(lifted, check_problem(lifted))
        model = _Translation(lifted, orders, *limits).model(name)
    except RecursionError:
        raise ModelError(f"{name}: an expression is nested too deeply to import") from None
    except (ModelError, MemoryLimitError) as error:
        raise type(error)(f"{name}: {error}") from error.__cause__
    if _start_breaks_an_invariant(lifted, orders):
        warnings.warn(
            f"{name}: the start breaks a state invariant. The model ignores invariants, but pyRDDLGym ends an "
            "episode where one is broken",
            stacklevel=2,
        )
    return model


def _start_breaks_an_invariant(lifted: parsing.Lifted, orders: dict[int, Order]) -> bool:
    if not lifted.invariants:
        return False
    grounder = Grounder(lifted, orders, at_start=True)
    try:
        return not all(grounder.ground(tree, "a state invariant") for tree in lifted.invariants)
    except (ModelError, RecursionError):  # too large to check, which is no reason to refuse the model
        return False


class _Translation:
    """Settles the joint actions when it is made; `model` then builds the tables."""

    def __init__(self, lifted: parsing.Lifted, orders: dict[int, Order], max_actions: int, max_table_rows: int) -> None:
        self._lifted = lifted
        self._max_table_rows = max_table_rows
        self._cells = 0
        self._grounder = grounder = Grounder(lifted, orders)
        self._algebra = grounder.algebra
        # What a table may read, by number: the state fluents, and later the shared draws.
        self._parents: list[tuple[str, Sequence[object]]] = [(fluent.name, fluent.values) for fluent in grounder.states]
        trees = [*lifted.preconditions, *lifted.ast.domain.constraints]
        clauses = [clause for tree in trees for clause in _parts(grounder.ground(tree, "a constraint"), "and")]
        if not all(isinstance(clause, Node) or clause for clause in clauses):
            raise ModelError("the instance's non-fluents break one of the domain's constraints")
        # A clause on the state alone is an invariant: it describes the problem and forbids no action.
        self._constraints = [clause for clause in clauses if isinstance(clause, Node) and clause.actions]
        self._set_actions(
            joint_actions(grounder.actions, lifted.max_allowed_actions, self._constraints, max_actions, self._algebra)
        )
        banned = {
            action
            for clause in self._constraints
            for variant, actions in self._variants(clause, "a constraint").items()
            if not variant
            for action in actions
        }
        self._set_actions([action for number, action in enumerate(self._actions) if number not in banned])

    def model(self, name: str) -> FactoredMDP:
        grounder, lifted = self._grounder, self._lifted
        # First every expression and its size, so that a refusal comes before any table is built.
        transitions = self._transitions({})
        draws = self._name_draws(shared_draws(transitions.values()))
        stand_ins: dict[Label, Expression] = {
            draw.label: self._algebra.node("state", label=number)
            for number, draw in enumerate(draws.values(), len(grounder.states))
        }
        transitions = self._transitions(stand_ins) if draws else transitions
        intermediates = []
        for label, draw in draws.items():
            chances = [self._algebra.substitute(chance, "draws", stand_ins) for chance in draw.operands]
            variants = self._variants(self._algebra.draw(draw.label, chances), label, len(chances))
            intermediates.append((label, len(chances), variants))
        reward = grounder.ground(lifted.reward, "the reward")
        terms = reward_terms(self._algebra.substitute(reward, "draws", stand_ins), self._algebra)
        rewards = [self._variants(term, "a term of the reward") for term in terms]
        guards = [self._variants(clause, "a constraint") for clause in self._constraints]
        endings = [
            part for tree in lifted.terminations for part in _parts(grounder.ground(tree, "a termination"), "or")
        ]
        for ending in endings:
            self._reserve(ending, "a termination", 1)
        is_random = any(isinstance(term, Node) and term.draws for term in terms)
        if is_random:
            warnings.warn(
                f"{name}: the reward is random or reads the next state; the model pays its expectation, "
                "which keeps every policy's mean return but not the spread",
                stacklevel=3,
            )
        return FactoredMDP(
            variables={fluent.name: fluent.values for fluent in grounder.states},
            actions=self._names,
            transitions=[
                Transition(fluent.name, *self._factor(transitions[fluent.name], fluent.name, len(fluent.values)))
                for fluent in grounder.states
            ],
            intermediates=[
                Intermediate(label, size, *self._factor(variants, label, size))
                for label, size, variants in intermediates
            ],
            rewards=[Reward(*self._factor(variants, "the reward", None)) for variants in rewards],
            start={fluent.name: fluent.values[fluent.initial] for fluent in grounder.states},
            discount=lifted.discount,
            horizon=lifted.horizon,
            terminals=[Terminal(*self._condition(ending, "a termination")) for ending in endings if ending],
            preconditions=[
                Precondition([self._names[action] for action in actions], *self._condition(variant, "a constraint"))
                for variants in guards
                for variant, actions in variants.items()
                if isinstance(variant, Node) and actions
            ],
            name=name,
            metadata={
                "rddl": {
                    "state_fluents": [fluent.key for fluent in grounder.states],
                    "action_fluents": [self._assignment(action) for action in self._actions],
                    "expected_reward": is_random,
                }
            },
        )

    def _transitions(self, stand_ins: dict[Label, Expression]) -> dict[str, Variants]:
        self._cells = 0
        variants = {}
        for fluent in self._grounder.states:
            following = self._algebra.substitute(self._grounder.next_value(fluent), "draws", stand_ins)
            variants[fluent.name] = self._variants(following, fluent.name, len(fluent.values))
        return variants

    def _name_draws(self, labels: set[Label]) -> dict[str, Node]:
        """Makes parents of these draws."""
        following = [self._grounder.next_value(fluent) for fluent in self._grounder.states]
        draws = {f"draw {label[1]}, in {label[0]}": find_draw(following, label) for label in sorted(labels)}
        self._parents += [(name, range(len(draw.operands))) for name, draw in draws.items()]
        return draws

    def _set_actions(self, actions: list[JointAction]) -> None:
        if not actions:
            raise ModelError("the constraints allow no action at all")
        self._actions = actions
        self._users: dict[int, list[int]] = defaultdict(list)  # for each fluent, the joint actions that set it
        for number, action in enumerate(actions):
            for fluent, _ in action:
                self._users[fluent].append(number)

        def spell(number: int, value: int) -> str:
            fluent = self._grounder.actions[number]
            return fluent.name if fluent.is_boolean and value else f"{fluent.name}={fluent.values[value]}"

        self._names = [" + ".join(spell(*setting) for setting in action) for action in actions]
        self._names = [name or ("no action" if "noop" in self._names else "noop") for name in self._names]

    def _assignment(self, action: JointAction) -> dict[str, int]:
        """The action as pyRDDLGym takes it."""
        fluents = self._grounder.actions
        return {fluents[number].key: bool(value) if fluents[number].is_boolean else value for number, value in action}

    def _variants(self, expression: Expression, subject: str, width: int = 1) -> Variants:
        self._algebra.subject = subject
        read = expression.actions if isinstance(expression, Node) else frozenset()
        users = {number for fluent in read for number in self._users[fluent]}
        groups: dict[JointAction, list[int]] = {
            (): [number for number in range(len(self._actions)) if number not in users]
        }
        for number in sorted(users):
            groups.setdefault(tuple(setting for setting in self._actions[number] if setting[0] in read), []).append(
                number
            )
        self._algebra.spend((len(self._actions) + len(groups) * len(read)) // _ACTIONS_PER_STEP)
        defaults = {fluent: self._grounder.actions[fluent].initial for fluent in read}
        variants: Variants = {}
        for settings, actions in groups.items():
            if actions:
                variant = self._algebra.substitute(expression, "actions", defaults | dict(settings))
                variants.setdefault(variant, []).extend(actions)
        for variant in variants:
            self._reserve(variant, subject, width)
        return variants

    def _reserve(self, expression: Expression, subject: str, width: int) -> None:
        scope = states_of(expression)
        rows = math.prod(len(self._parents[number][1]) for number in scope)
        if rows > self._max_table_rows:
            raise MemoryLimitError(
                f"{subject} depends on {len(scope)} state fluents, so its table would have "
                f"{format_count(rows)} rows, over the limit of max_table_rows={self._max_table_rows:,}"
            )
        self._cells += rows * width
        require_memory(self._cells * BYTES_PER_CELL, f"the tables up to that of {subject}")

    def _factor(
        self, variants: Variants, subject: str, n_values: int | None
    ) -> tuple[list[str], Floats, dict[tuple[str, ...], Override]]:
        default, *others = variants
        overrides = {
            tuple(self._names[action] for action in variants[variant]): Override(
                *self._table(variant, subject, n_values)
            )
            for variant in others
        }
        return *self._table(default, subject, n_values), overrides

    def _condition(self, expression: Expression, subject: str) -> ScopedTable:
        if isinstance(expression, Node) and (expression.draws or expression.actions):
            raise ModelError(f"{subject} is random or reads an action where only the state may be read")
        return self._table(expression, subject, None)

    def _table(self, expression: Expression, subject: str, n_values: int | None) -> ScopedTable:
        """The scope and table, without the fluents that turn out to make no difference."""
        self._algebra.subject = subject
        scope = list(states_of(expression))
        evaluator = Evaluator(expression, [len(self._parents[number][1]) for number in scope], self._algebra)
        table = evaluator.expectation() if n_values is None else evaluator.distribution(n_values)
        if not np.isfinite(table).all():
            row = zip((self._parents[number] for number in scope), np.argwhere(~np.isfinite(table))[0], strict=False)
            where = ", ".join(f"{name}={values[value]}" for (name, values), value in row) or "any state"
            raise ModelError(f"{subject} has an invalid probability or divides by zero, in {where}")
        for axis in reversed(range(len(scope))):
            if np.all(table == table.take([0], axis)):
                table = table.take([0], axis).squeeze(axis)
                del scope[axis]
        return [self._parents[number][0] for number in scope], table


def _parts(expression: Expression, op: str) -> Sequence[Expression]:
    return expression.operands if isinstance(expression, Node) and expression.op == op else [expression]

"""A ground RDDL problem: all its expressions, before any table is made."""

from collections.abc import Iterable, Mapping
from contextlib import suppress

from factored_gym.importers.rddl.ground.expressions import Expression, Node, parts_of
from factored_gym.importers.rddl.ground.grounding import Grounder
from factored_gym.importers.rddl.ground.rounding import Order
from factored_gym.importers.rddl.reading.parsing import Lifted, Tree
from factored_gym.support.errors import ModelError


class Problem:
    """The fluents and the ground expressions of one instance.

    `following` holds the cpf of each of `states`. A legal action meets all `constraints`; any of `endings` ends.
    """

    def __init__(self, lifted: Lifted, orders: Mapping[int, Order]) -> None:
        self._lifted = lifted
        self._orders = orders
        self._grounder = grounder = Grounder(lifted, orders)
        self.algebra = grounder.algebra
        self.states = grounder.states
        self.actions = grounder.actions
        self.sure_draws = grounder.sure_draws
        self.concurrency: int = lifted.max_allowed_actions
        self.horizon: int | None = lifted.horizon
        self.discount: float = lifted.discount
        self._clauses = self._conditions([*lifted.preconditions, *lifted.ast.domain.constraints], "a constraint", "and")
        if not all(isinstance(clause, Node) or clause for clause in self._clauses):
            raise ModelError("the instance's non-fluents break one of the domain's constraints")
        # A clause on the state alone is an invariant: it describes the problem and forbids no action.
        self.constraints = [clause for clause in self._clauses if isinstance(clause, Node) and clause.actions]
        self.following = [grounder.next_value(fluent) for fluent in self.states]
        self.reward = grounder.ground(lifted.reward, "the reward")
        self.endings = [ending for ending in self._conditions(lifted.terminations, "a termination", "or") if ending]
        if not all(self._is_known(clause, with_actions=True) for clause in self.constraints):
            raise ModelError("a constraint is random or reads a next value, so it cannot be checked before the step")
        if not all(self._is_known(ending, with_actions=False) for ending in self.endings):
            raise ModelError("a termination is random or reads an action where only the state may be read")

    def invariants(self) -> list[Node]:
        """What the problem says of every state."""
        self.algebra.begin_stage()
        clauses = [*self._clauses, *self._conditions(self._lifted.invariants, "a state invariant", "and")]
        return [clause for clause in clauses if isinstance(clause, Node) and self._is_known(clause, with_actions=False)]

    def start_breaks_an_invariant(self) -> bool:
        """Whether the start state breaks a state invariant.

        False also where they are too large to check, which is no reason to refuse the model.
        """
        if self._lifted.invariants:
            grounder = Grounder(self._lifted, self._orders, at_start=True)
            with suppress(ModelError, RecursionError):
                return not all(grounder.ground(tree, "a state invariant") for tree in self._lifted.invariants)
        return False

    def _conditions(self, trees: Iterable[Tree], subject: str, op: str) -> list[Expression]:
        return [part for tree in trees for part in parts_of(self._grounder.ground(tree, subject), op)]

    def _is_known(self, condition: Expression, *, with_actions: bool) -> bool:
        if not isinstance(condition, Node):
            return True
        reads_state = max(condition.parents, default=0) < len(self.states)
        return reads_state and not condition.draws and (with_actions or not condition.actions)

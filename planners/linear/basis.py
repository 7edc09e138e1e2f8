"""Linear value functions over local scopes: V(x) = Σ_k w_k h_k(x[C_k])."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from scipy.sparse import csr_array

from factored_gym.model import FactoredMDP, Observations
from factored_gym.model.declarations import TableLike
from factored_gym.model.expectation import Conjunction, scope_of
from factored_gym.model.expectation.lookahead import Lookahead
from factored_gym.model.expectation.products import Products
from factored_gym.model.factors import Table
from factored_gym.model.network.options import Choices
from factored_gym.policies.policy import check_step
from factored_gym.support.arrays import Bools, Floats, Ints, starts_of
from factored_gym.support.memory import require_memory


@dataclass(frozen=True, eq=False)
class BasisFunction:
    """One feature of the state, for a planner's `basis=`.

    Args:
        scope: The variables that it reads; none for a constant.
        table: One axis for each of them, or a function of their values.
    """

    scope: Sequence[str]
    table: TableLike


class Basis:
    """The features of a plan, one for each weight.

    Get one from `plan.basis` or `make_basis`. Inside, every feature is a linear combination of conjunctions:
    indicators such as [pump = ok and tank = 2], whose expectations the model gives.

    Args:
        model: Whose states the features read.
        conjunctions: Each as pairs of a variable's and a value's position. The constant is always added.
        functions: Tables made of those conjunctions. Without them, each conjunction is a feature.
    """

    def __init__(
        self,
        model: FactoredMDP,
        conjunctions: Iterable[Conjunction],
        functions: Sequence[Table] | None = None,
    ) -> None:
        self.model = model
        self.conjunctions = sorted({(), *conjunctions}, key=lambda conjunction: (len(conjunction), conjunction))
        self.functions = functions
        literals = sorted({literal for conjunction in self.conjunctions for literal in conjunction})
        self._variables, self._values = np.array(literals, dtype=np.int64).reshape(-1, 2).T
        rows = {literal: row for row, literal in enumerate(literals)}
        self._products = Products(
            [tuple(rows[literal] for literal in conjunction) for conjunction in self.conjunctions]
        )

    @classmethod
    def of_functions(cls, model: FactoredMDP, functions: Sequence[Table]) -> "Basis":
        """Internal: the basis whose features are these tables."""
        return cls(model, [cell for table in functions for cell in cells_of(table.scope, table.values)], functions)

    def __len__(self) -> int:
        return len(self.conjunctions if self.functions is None else self.functions)

    def __repr__(self) -> str:
        return f"Basis({len(self):,} features on scopes of up to {len(self.conjunctions[-1])} variables)"

    @property
    def names(self) -> list[str]:
        """What each feature is, in the order of the weights."""
        names, values = self.model.variable_names, list(self.model.variables.values())

        def spell(conjunction: Conjunction) -> str:
            return " & ".join(f"{names[v]}={values[v][value]}" for v, value in conjunction) or "constant"

        if self.functions is None:
            return [spell(conjunction) for conjunction in self.conjunctions]
        return [
            spell(cells_of(table.scope, table.values)[0])
            if np.count_nonzero(table.values) == 1 == table.values.max()
            else f"h{k}({', '.join(self.model.spaces.names_of(table.scope))})"
            for k, table in enumerate(self.functions)
        ]

    @property
    def scopes(self) -> list[tuple[str, ...]]:
        """The variables that each feature reads."""
        if self.functions is None:
            return [self.model.spaces.names_of(scope_of(conjunction)) for conjunction in self.conjunctions]
        return [self.model.spaces.names_of(table.scope) for table in self.functions]

    def features(self, observations: Observations) -> Floats:
        """The paper's H: each feature's value.

        Args:
            observations: One, or a batch of n.

        Returns:
            Shape (features,) or (n, features).

        Raises:
            InputError: If an observation is not one of the model's.
        """
        return self.mix(self.indicators(self._checked(observations)).astype(float)).T

    def backprojection(self, observations: Observations, action: Any, t: int = 0) -> Floats:
        """The paper's Bᵃ: each feature's expectation one step later. A terminal state stays as it is.

        Args:
            observations: One, or a batch of n.
            action: The action taken in all of them.
            t: The step, from 0. It matters only if the model reads `fg.STEP`.

        Returns:
            Shape (features,) or (n, features).

        Raises:
            InputError: If an observation or the action is not one of the model's.
        """
        states, action = self._checked(observations), self.model.spaces.check_action(action)
        batch, t = states.reshape(len(states), -1), check_step(self.model, t)
        expectation = self.lookahead_of(np.array([action])).expectation
        room = np.empty((expectation.height, batch.shape[1]))
        expected, changes = expectation.expand(self.model.network.known(batch, t), room)
        expected[expectation.variant_conjunctions] += changes
        expected = np.where(self.model.network.terminal(batch, t), self.indicators(batch), expected)
        return self.mix(expected.reshape(-1, *states.shape[1:])).T

    def means(self, distributions: Sequence[Floats]) -> Floats:
        """Internal: each feature's expectation when the variables are independent, with these distributions."""
        literals = zip(self._variables, self._values, strict=True)
        return self.mix(self._products(np.array([distributions[variable][value] for variable, value in literals])))

    @cached_property
    def norm_bound(self) -> float:
        """A bound on ‖H‖∞ over all states: the sum, over scopes, of the largest absolute row sum."""
        if self.functions is None:
            return float(len(set(map(scope_of, self.conjunctions))))
        return float(sum(np.abs(tables).sum(axis=0).max() for tables, _ in self._by_scope)) or 1.0

    @property
    def is_table(self) -> bool:
        """Internal: whether the features can give each state any value."""
        return self.functions is None and len(self) == self.model.n_states

    def _checked(self, observations: Observations) -> Ints:
        states = np.ascontiguousarray(self.model.spaces.check_observations(observations).T)
        require_memory(24 * len(self.conjunctions) * states[0].size, "this matrix of features")
        return states

    def indicators(self, states: Ints) -> Bools:
        """Internal: which conjunctions hold: (variables, ...) -> (conjunctions, ...)."""
        return self._products((self._values == states[self._variables].T).T.copy())

    def mix(self, by_conjunction: Any) -> Any:
        """Internal: (conjunctions, ...) -> (features, ...)."""
        return by_conjunction if self.functions is None else self.mixing @ by_conjunction

    def coefficients(self, weights: Floats) -> Floats:
        """Internal: the weight of each conjunction."""
        return weights if self.functions is None else weights @ self.mixing

    @cached_property
    def mixing(self) -> csr_array:
        """Internal: sparse (features, conjunctions)."""
        assert self.functions is not None
        place = {conjunction: k for k, conjunction in enumerate(self.conjunctions)}
        columns = [place[cell] for table in self.functions for cell in cells_of(table.scope, table.values)]
        entries = [table.values[table.values != 0].ravel() for table in self.functions]
        parts = (
            np.concatenate(entries),
            np.array(columns, dtype=np.int64),
            starts_of([len(row) for row in entries]),
        )
        return csr_array(parts, shape=(len(self.functions), len(self.conjunctions)))

    @cached_property
    def _by_scope(self) -> list[tuple[Floats, list[int]]]:
        """For each scope, its functions as flat rows, and their numbers."""
        assert self.functions is not None
        numbers = defaultdict(list)
        for number, table in enumerate(self.functions):
            numbers[table.scope].append(number)
        return [(np.array([self.functions[k].values.ravel() for k in group]), group) for group in numbers.values()]

    @cached_property
    def constant(self) -> Floats | None:
        """Internal: weights that make V = 1 everywhere, if the features of one scope can."""
        weights = np.zeros(len(self))
        if self.functions is None:
            weights[0] = 1
            return weights
        for tables, numbers in self._by_scope:
            weights[numbers] = np.linalg.lstsq(tables.T, np.ones(tables.shape[1]), rcond=1e-10)[0]
            if np.allclose(weights[numbers] @ tables, 1, rtol=0, atol=1e-12):
                return weights
            weights[numbers] = 0
        return None

    @cached_property
    def lookahead(self) -> Lookahead:
        """Internal: the structure of Q for these features."""
        return Lookahead(self.model.network, self.model.discount, self.conjunctions)

    def lookahead_of(self, actions: Ints) -> Lookahead:
        """Internal: the same for only these actions, as they are played; exact however many variables they set."""
        network = self.model.network
        if network.joint is None:
            overrides = [network.overrides_of(action) for action in actions]
        else:
            overrides = [
                network.setting(dict(enumerate(column))) for column in network.joint.rules.full(actions).T.tolist()
            ]
        return Lookahead(network, self.model.discount, self.conjunctions, Choices(network, overrides))

    def __reduce__(self) -> tuple[Any, ...]:
        return Basis, (self.model, self.conjunctions, self.functions)


def cells_of(scope: Sequence[int], table: Any) -> list[Conjunction]:
    """The conjunctions of a table's non-zero cells, in the table's order."""
    return [tuple(sorted(zip(scope, cell, strict=True))) for cell in np.argwhere(table).tolist()]


def independent_cells(scope: Sequence[int], sizes: Sequence[int]) -> list[Conjunction]:
    """Independent conjunctions that span all functions of a scope: value 0 is coded by absence."""
    choices = [[(), *(((variable, value),) for value in range(1, sizes[variable]))] for variable in sorted(scope)]
    return [sum(parts, ()) for parts in itertools.product(*choices)]

"""Linear value functions over local scopes: V(x) = Σ_k w_k h_k(x[C_k])."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.sparse import csr_array

from factored_gym.arrays import Bools, Floats, Ints, starts_of
from factored_gym.declarations import TableLike
from factored_gym.factors import Table
from factored_gym.memory import require_memory
from factored_gym.model import FactoredMDP
from factored_gym.observations import check_action, check_observations
from factored_gym.planners.products import Products

if TYPE_CHECKING:
    from factored_gym.planners.lookahead import Lookahead

Conjunction = tuple[tuple[int, int], ...]
"""Pairs of a variable and its value, in the order of the variables. Empty: the constant 1."""


@dataclass(frozen=True, eq=False)
class BasisFunction:
    """One feature h(x[scope]): a table with one axis for each variable, or a function to tabulate."""

    scope: Sequence[str]
    table: TableLike


class Basis:
    """The features of a plan, one for each weight.

    Inside, every feature is a linear combination of conjunctions, indicators such as
    [pump = ok and tank = 2]. Next values are independent given the state and action, so the
    expectation of a conjunction is a product of probabilities: that is all of backprojection.
    """

    def __init__(
        self,
        model: FactoredMDP,
        conjunctions: Iterable[Conjunction],
        functions: Sequence[Table] | None = None,
    ) -> None:
        self.model = model
        self._conjunctions = sorted({(), *conjunctions}, key=lambda conjunction: (len(conjunction), conjunction))
        self._functions = functions
        literals = sorted({literal for conjunction in self._conjunctions for literal in conjunction})
        self._variables, self._values = np.array(literals, dtype=np.int64).reshape(-1, 2).T
        rows = {literal: row for row, literal in enumerate(literals)}
        self._products = Products([tuple(rows[literal] for literal in own) for own in self._conjunctions])

    @classmethod
    def _of_functions(cls, model: FactoredMDP, functions: Sequence[Table]) -> "Basis":
        return cls(model, [cell for table in functions for cell in cells_of(table.scope, table.values)], functions)

    def __len__(self) -> int:
        return len(self._conjunctions if self._functions is None else self._functions)

    def __repr__(self) -> str:
        return f"Basis({len(self):,} features on scopes of up to {len(self._conjunctions[-1])} variables)"

    @property
    def names(self) -> list[str]:
        """What each feature is, in the order of the weights."""
        names, values = self.model.variable_names, list(self.model.variables.values())

        def spell(conjunction: Conjunction) -> str:
            return " & ".join(f"{names[v]}={values[v][value]}" for v, value in conjunction) or "constant"

        if self._functions is None:
            return [spell(conjunction) for conjunction in self._conjunctions]
        return [
            spell(cells_of(table.scope, table.values)[0])
            if np.count_nonzero(table.values) == 1 == table.values.max()
            else f"h{k}({', '.join(self.model._names(table.scope))})"
            for k, table in enumerate(self._functions)
        ]

    @property
    def scopes(self) -> list[tuple[str, ...]]:
        """The variables that each feature reads."""
        if self._functions is None:
            return [self.model._names(scope_of(conjunction)) for conjunction in self._conjunctions]
        return [self.model._names(table.scope) for table in self._functions]

    def features(self, observations: Any) -> Floats:
        """The paper's H on these observations, shape (n, features); one observation gives one row."""
        states = self._checked(observations)
        return self._mix(self._indicators(states).astype(float)).T

    def backprojection(self, observations: Any, action: int) -> Floats:
        """The paper's Bᵃ: each feature's expectation after `action`, in the shape of `features`."""
        simulator, states = self.model._simulator, self._checked(observations)
        tables = simulator.tables_of(check_action(self.model, action))[self._variables]
        marginals = simulator.values.take(simulator.index.select(tables, self._values).cells(states))
        expected = np.where(simulator.terminal(states), self._indicators(states), self._products(marginals))
        return self._mix(expected).T

    @cached_property
    def norm_bound(self) -> float:
        """A bound on ‖H‖∞ over all states: the sum, over scopes, of the largest absolute row sum."""
        if self._functions is None:
            return float(len(set(map(scope_of, self._conjunctions))))
        return float(sum(np.abs(tables).sum(axis=0).max() for tables, _ in self._by_scope)) or 1.0

    @property
    def _is_table(self) -> bool:
        """Whether the features can give each state any value."""
        return self._functions is None and len(self) == self.model.n_states

    def _checked(self, observations: Any) -> Ints:
        states = np.ascontiguousarray(check_observations(self.model, observations).T)
        require_memory(24 * len(self._conjunctions) * states[0].size, "this matrix of features")
        return states

    def _indicators(self, states: Ints) -> Bools:
        """Which conjunctions hold: (variables, ...) -> (conjunctions, ...)."""
        return self._products((self._values == states[self._variables].T).T.copy())

    def _mix(self, by_conjunction: Any) -> Any:
        """(conjunctions, ...) -> (features, ...)."""
        return by_conjunction if self._functions is None else self._mixing @ by_conjunction

    def _coefficients(self, weights: Floats) -> Floats:
        """The weight of each conjunction."""
        return weights if self._functions is None else weights @ self._mixing

    @cached_property
    def _mixing(self) -> Any:
        """Sparse (features, conjunctions)."""
        assert self._functions is not None
        place = {conjunction: k for k, conjunction in enumerate(self._conjunctions)}
        columns = [place[cell] for table in self._functions for cell in cells_of(table.scope, table.values)]
        entries = [table.values[table.values != 0].ravel() for table in self._functions]
        parts = (
            np.concatenate(entries),
            np.array(columns, dtype=np.int64),
            starts_of([len(own) for own in entries]),
        )
        return csr_array(parts, shape=(len(self._functions), len(self._conjunctions)))

    @cached_property
    def _by_scope(self) -> list[tuple[Floats, list[int]]]:
        """For each scope, its functions as flat rows, and their numbers."""
        assert self._functions is not None
        numbers = defaultdict(list)
        for number, table in enumerate(self._functions):
            numbers[table.scope].append(number)
        return [(np.array([self._functions[k].values.ravel() for k in own]), own) for own in numbers.values()]

    @cached_property
    def _constant(self) -> Floats | None:
        """Weights that make V = 1 everywhere, if the features of one scope can."""
        weights = np.zeros(len(self))
        if self._functions is None:
            weights[0] = 1
            return weights
        for tables, numbers in self._by_scope:
            weights[numbers] = np.linalg.lstsq(tables.T, np.ones(tables.shape[1]), rcond=1e-10)[0]
            if np.allclose(weights[numbers] @ tables, 1, rtol=0, atol=1e-12):
                return weights
            weights[numbers] = 0
        return None

    @cached_property
    def _lookahead(self) -> "Lookahead":
        from factored_gym.planners.lookahead import Lookahead

        return Lookahead(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return Basis, (self.model, self._conjunctions, self._functions)


def scope_of(conjunction: Conjunction) -> tuple[int, ...]:
    return tuple(variable for variable, _ in conjunction)


def cells_of(scope: Sequence[int], table: Any) -> list[Conjunction]:
    """The conjunctions of a table's non-zero cells, in the table's order."""
    return [tuple(sorted(zip(scope, cell, strict=True))) for cell in np.argwhere(table).tolist()]


def independent_cells(scope: Sequence[int], sizes: Sequence[int]) -> list[Conjunction]:
    """Independent conjunctions that span all functions of a scope: value 0 is coded by absence."""
    choices = [[(), *(((variable, value),) for value in range(1, sizes[variable]))] for variable in sorted(scope)]
    return [sum(parts, ()) for parts in itertools.product(*choices)]

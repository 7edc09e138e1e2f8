"""Linear value functions over local scopes: V(x) = Σ_k w_k h_k(x[C_k])."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from factored_gym.model import FactoredMDP, Observations
from factored_gym.model.declarations import TableLike
from factored_gym.model.expectation import Conjunction, FeatureTable, scope_of
from factored_gym.model.expectation.lookahead import FeatureLookahead
from factored_gym.model.expectation.products import Products
from factored_gym.model.factors import Table
from factored_gym.model.network.options import Choices
from factored_gym.planners.values.linear.functions import Combination, as_cells, as_conjunctions, cells_of
from factored_gym.planners.values.linear.samples import Samples
from factored_gym.policies.policy import check_step
from factored_gym.support.arrays import Bools, Floats, Ints, starts_of
from factored_gym.support.memory import require_memory

_BYTES_PER_CELL = 400  # a conjunction is a tuple of tuples, and an entry of several dicts


@dataclass(frozen=True, eq=False)
class BasisFunction:
    """One feature of the state, for a planner's `basis=`.

    Args:
        scope: The variables that it reads; none for a constant.
        table: One axis for each of them, or a function of their values.
    """

    scope: Sequence[str]
    table: TableLike


EXPANSION_WORK = 5
"""Making one number of an expansion takes as long as so many multiplications."""


class Basis:
    """The features of a plan, one for each weight.

    Get one from `plan.basis` or `make_basis`. Inside, every feature is a linear combination of conjunctions:
    indicators such as [pump = ok and tank = 2], perhaps times numeric factors, whose expectations the model gives.

    Args:
        model: Whose states the features read.
        conjunctions: Each as pairs of a variable's and a value's position. The constant is always added.
        functions: Tables made of those conjunctions. Without them, each conjunction is a feature.
        feature_tables: Internal: numeric functions, such as ramps, that conjunctions may have as factors.
        combinations: Internal: each function's conjunctions and their coefficients. By default, its cells.
    """

    shares_weights = False
    """Internal: whether a feature is the sum of many conjunctions that play the same role."""

    def __init__(
        self,
        model: FactoredMDP,
        conjunctions: Iterable[Conjunction],
        functions: Sequence[Table] | None = None,
        feature_tables: Sequence[FeatureTable] = (),
        combinations: Sequence[Combination] | None = None,
    ) -> None:
        self.model = model
        self.conjunctions = sorted({(), *conjunctions}, key=lambda conjunction: (len(conjunction), conjunction))
        self.functions = functions
        self.feature_tables = tuple(feature_tables)
        self._combinations = combinations
        literals = sorted({literal for conjunction in self.conjunctions for literal in conjunction})
        sources, columns = np.array(literals, dtype=np.int64).reshape(-1, 2).T
        is_plain = sources < model.n_variables
        self._variables, self._values = sources[is_plain], columns[is_plain]
        self._tabled = [
            (self.feature_tables[s - model.n_variables], columns[sources == s]) for s in np.unique(sources[~is_plain])
        ]
        rows = {literal: row for row, literal in enumerate(literals)}
        self._products = Products(
            [tuple(rows[literal] for literal in conjunction) for conjunction in self.conjunctions]
        )

    @classmethod
    def of_functions(cls, model: FactoredMDP, functions: Sequence[Table]) -> "Basis":
        """Internal: the basis whose features are these tables."""
        combinations, feature_tables = as_conjunctions(functions, model.n_variables)
        return cls(model, itertools.chain(*combinations), functions, feature_tables, combinations)

    def with_conjunctions(self, conjunctions: Iterable[Conjunction]) -> "Basis":
        """Internal: other features, from the same feature tables."""
        return Basis(self.model, conjunctions, feature_tables=self.feature_tables)

    def for_model(self, model: FactoredMDP) -> "Basis":
        """Internal: the same features, for a model with the same variables."""
        return Basis(model, self.conjunctions, self.functions, self.feature_tables, self._combinations)

    def work_per_state(self, *, with_choice: bool = True) -> float:
        """Internal: the multiplications for one state's Q-values, and for choosing the best joint action by them."""
        lookahead = self.lookahead
        work = EXPANSION_WORK * lookahead.floats_per_state + lookahead.n_entries + lookahead.inference_work
        return work + (lookahead.decision.work if with_choice and lookahead.decision is not None else 0)

    def narrowed(self, max_features: int) -> "Basis":
        """Internal: features on fewer variables each, which are quicker to fit; or itself if there are none."""
        singles = [conjunction for conjunction in self.conjunctions if len(conjunction) < 2]
        return self if self.feature_tables or len(singles) == len(self) else Basis(self.model, singles)

    def sample_to_fit(self, sample: Samples, n: int, random: np.random.Generator) -> Samples:
        """Internal: the states, about n, that these features are best fitted to, given a sample of where it matters."""
        return sample

    @cached_property
    def spelled_out(self) -> "Basis":
        """Internal: the same features, made of indicators alone, as the elimination of state variables needs them."""
        if not self.feature_tables:
            return self
        scopes = map(self.variables_of, self.conjunctions)
        n_cells = sum(map(self.model.factors.nodes.n_cells, scopes))
        require_memory(_BYTES_PER_CELL * n_cells, "writing numeric features as indicators", "Choose smaller scopes.")
        tables = self.functions or [self._as_table(conjunction) for conjunction in self.conjunctions]
        return Basis(self.model, [cell for table in tables for cell in cells_of(table.scope, table.values)], tables)

    def variables_of(self, conjunction: Conjunction) -> tuple[int, ...]:
        """Internal: the variables that a conjunction reads, literal by literal."""
        n = self.model.n_variables
        return tuple(
            v for source, _ in conjunction for v in ((source,) if source < n else self.feature_tables[source - n].scope)
        )

    def _as_table(self, conjunction: Conjunction) -> Table:
        n = self.model.n_variables
        sizes = self.model.sizes
        parts = (
            1.0 * (np.arange(sizes[s]) == k) if s < n else self.feature_tables[s - n].over_scope(k)
            for s, k in conjunction
        )
        return Table(self.variables_of(conjunction), reduce(np.multiply.outer, parts, np.ones(())))

    def __len__(self) -> int:
        return len(self.conjunctions if self.functions is None else self.functions)

    def __repr__(self) -> str:
        widest = max(map(len, map(self.variables_of, self.conjunctions)))
        return f"Basis({len(self):,} features on scopes of up to {widest} variables)"

    @property
    def names(self) -> list[str]:
        """What each feature is, in the order of the weights."""
        names = self.model.variable_names
        values = list(self.model.variables.values())

        def spell(conjunction: Conjunction) -> str:
            tests = " & ".join(f"{names[v]}={values[v][value]}" for v, value in conjunction if v < len(names))
            numbers = [self.feature_tables[s - len(names)].labels[k] for s, k in conjunction if s >= len(names)]
            return " * ".join([f"({tests})"] * bool(tests) + numbers) if numbers else tests or "constant"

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
            return [self.model.spaces.names_of(self.variables_of(conjunction)) for conjunction in self.conjunctions]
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
        states = self._checked(observations)
        action = self.model.spaces.check_action(action)
        batch = states.reshape(len(states), -1)
        t = check_step(self.model, t)
        expectation = self.lookahead_of(np.array([action])).expectation
        room = np.empty((expectation.floats_per_state, batch.shape[1]))
        expected, changes = expectation.expand(self.model.network.known(batch, t), room)
        expected[expectation.variant_conjunctions] += changes
        expected = np.where(self.model.network.terminal(batch, t), self.indicators(batch), expected)
        return self.mix(expected.reshape(-1, *states.shape[1:])).T

    def means(self, distributions: Sequence[Floats]) -> Floats:
        """Internal: each feature's expectation when the variables are independent, with these distributions."""
        literals = zip(self._variables, self._values, strict=True)
        plain = [distributions[variable][value] for variable, value in literals]
        tabled = (feature_table.means(distributions)[columns] for feature_table, columns in self._tabled)
        return self.mix(self._products(np.concatenate([plain, *tabled])))

    @cached_property
    def peaks(self) -> Floats:
        """Internal: each feature's largest absolute value."""
        if self.functions is not None:
            return np.array([np.abs(table.values).max() for table in self.functions])
        tabled = (
            np.abs(feature_table.table[..., columns]).reshape(-1, len(columns)).max(axis=0)
            for feature_table, columns in self._tabled
        )
        return self._products(np.concatenate([np.ones(len(self._values)), *tabled]))

    @cached_property
    def is_numeric(self) -> Bools:
        """Internal: which conjunctions have a feature table among their factors."""
        return np.array([bool(cell) and cell[-1][0] >= self.model.n_variables for cell in self.conjunctions])

    @cached_property
    def norm_bound(self) -> float:
        """A bound on ‖H‖∞ over all states: the sum, over scopes, of the largest absolute row sum."""
        if self.functions is None:
            plain = itertools.compress(self.conjunctions, ~self.is_numeric)
            return len(set(map(scope_of, plain))) + float(self.peaks[self.is_numeric].sum())
        return float(sum(np.abs(tables).sum(axis=0).max() for tables, _ in self._by_scope)) or 1.0

    @property
    def is_table(self) -> bool:
        """Internal: whether the features can give each state any value."""
        return self.functions is None and not self.feature_tables and len(self) == self.model.n_states

    def _checked(self, observations: Observations) -> Ints:
        states = np.ascontiguousarray(self.model.spaces.check_observations(observations).T)
        require_memory(24 * len(self.conjunctions) * states[0].size, "this matrix of features")
        return states

    def indicators(self, states: Ints) -> NDArray[Any]:
        """Internal: the value of each conjunction: (variables, ...) -> (conjunctions, ...)."""
        holds = (self._values == states[self._variables].T).T.copy()
        if not self._tabled:
            return self._products(holds)
        return self._products(
            np.concatenate([holds, *(feature_table.read(states, columns) for feature_table, columns in self._tabled)])
        )

    def mix(self, by_conjunction: Any) -> Any:
        """Internal: the features' values from those of the conjunctions: (conjunctions, ...) -> (features, ...)."""
        return by_conjunction if self.functions is None else self.mixing @ by_conjunction

    def coefficients(self, weights: Floats) -> Floats:
        """Internal: the weight of each conjunction."""
        return weights if self.functions is None else weights @ self.mixing

    @cached_property
    def mixing(self) -> csr_array:
        """Internal: each feature's coefficients, as a sparse matrix of shape (features, conjunctions)."""
        assert self.functions is not None
        place = {conjunction: k for k, conjunction in enumerate(self.conjunctions)}
        rows = self._combinations or [as_cells(table) for table in self.functions]
        parts = (
            np.array([coefficient for row in rows for coefficient in row.values()]),
            np.array([place[conjunction] for row in rows for conjunction in row], dtype=np.int64),
            starts_of([len(row) for row in rows]),
        )
        return csr_array(parts, shape=(len(self.functions), len(self.conjunctions)))

    @cached_property
    def _by_scope(self) -> list[tuple[Floats, list[int]]]:
        """The functions of each scope as flat rows, and their numbers."""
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
    def lookahead(self) -> FeatureLookahead:
        """Internal: the structure of Q for these features."""
        return FeatureLookahead(
            self.model.network, self.model.discount, self.conjunctions, feature_tables=self.feature_tables
        )

    def lookahead_of(self, actions: Ints) -> FeatureLookahead:
        """Internal: `lookahead` for only these actions, as they are played; exact however many variables they set."""
        network = self.model.network
        if network.joint is None:
            overrides = [network.overrides_of(action) for action in actions]
        else:
            overrides = [
                network.setting(dict(enumerate(column))) for column in network.joint.rules.full(actions).T.tolist()
            ]
        return FeatureLookahead(
            network, self.model.discount, self.conjunctions, Choices(network, overrides), self.feature_tables
        )

    def __reduce__(self) -> tuple[Any, ...]:
        return Basis, (self.model, self.conjunctions, self.functions, self.feature_tables, self._combinations)


def independent_cells(scope: Sequence[int], sizes: Sequence[int]) -> list[Conjunction]:
    """Independent conjunctions that span all functions of a scope: value 0 is coded by absence."""
    choices = [[(), *(((variable, value),) for value in range(1, sizes[variable]))] for variable in sorted(scope)]
    return [sum(parts, ()) for parts in itertools.product(*choices)]

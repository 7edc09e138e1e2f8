"""Q(x, a) - V(x) as a sum of local functions that are affine in the weights."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np

from factored_gym.model import FactoredMDP
from factored_gym.model.expectation import Conjunction, Expectation
from factored_gym.model.factors import Table
from factored_gym.model.network.inference import Readings
from factored_gym.model.network.known import over_variables
from factored_gym.planners.elimination.bucket_tree import Scope, TooWideError, widen
from factored_gym.support.arrays import Floats

_MOST_CELLS = 1 << 24  # of one table, or of all marginals together: far more than a linear program can hold


@dataclass(frozen=True, eq=False)
class Summand:
    """`scale` times the product of some tables, times the coefficient of a conjunction (None: times 1).

    The product is formed only when it is needed, since its scope may turn out too wide to be used at all.
    """

    conjunction: int | None
    scale: float
    parts: tuple[Table, ...]

    @cached_property
    def scope(self) -> Scope:
        """The variables that any part reads."""
        return tuple(sorted({variable for part in self.parts for variable in part.scope}))

    @cached_property
    def table(self) -> Floats:
        """The scaled product, with one axis for each variable of the scope."""
        product = np.full([1] * len(self.scope), self.scale)
        for part in self.parts:
            product = product * widen(part.values.transpose(np.argsort(part.scope)), tuple(part.scope), self.scope)
        return product

    def negated(self) -> "Summand":
        """The same with the opposite sign."""
        return Summand(self.conjunction, -self.scale, self.parts)

    def given(self, coefficients: Floats) -> tuple[Scope, Floats]:
        """The scope and the table, for these coefficients of the conjunctions."""
        return self.scope, self.table if self.conjunction is None else self.table * coefficients[self.conjunction]


@dataclass(frozen=True)
class Change:
    """What a choice does to the default sum."""

    removed: list[Summand]
    added: list[Summand]


class BellmanFactors:
    """`default` sums to Q - V under the default tables, and `changes` holds one entry for each choice.

    Terminal states and illegal actions are masked with -inf, so a maximum never picks them.
    """

    def __init__(self, model: FactoredMDP, conjunctions: Sequence[Conjunction]) -> None:
        network, factors, expectation = model.network, model.factors, Expectation(model.network, conjunctions)

        def indicators(conjunction: Conjunction) -> tuple[Table, ...]:
            return tuple(Table((v,), (np.arange(model.sizes[v]) == value) * 1.0) for v, value in conjunction)

        def discounted(conjunction: int, marginals: Sequence[int]) -> Summand:
            return Summand(conjunction, model.discount, tuple(map(marginal, marginals)))

        def mask(condition: Table, *, keep: bool) -> Summand:
            if network.nodes.n_cells(network.nodes.without_sums(condition.scope)) > _MOST_CELLS:
                raise TooWideError("a condition reads a sum of too many variables")
            table = over_variables(network.nodes, condition)
            return Summand(None, 1.0, (Table(table.scope, np.where(table.values == keep, 0.0, -np.inf)),))

        marginal, readings = _tables_of(expectation.marginals), network.rewards.readings
        reward_table = _tables_of(readings)
        rewards = {source: Summand(None, 1.0, (reward_table(k),)) for k, (source, _) in enumerate(readings.entries)}

        self.minus_value = [Summand(k, -1.0, indicators(conjunction)) for k, conjunction in enumerate(conjunctions)]
        expected = [discounted(k, marginals) for k, marginals in enumerate(expectation.default_marginals)]
        going_on = [mask(condition, keep=False) for condition in factors.terminals]
        self.default = [
            *self.minus_value,
            *expected,
            *(rewards[source] for source in network.rewards.defaults),
            *going_on,
        ]
        self.endings = [mask(condition, keep=True) for condition in factors.terminals]
        """For each terminal condition, a mask that leaves only its states."""
        self.changes = []
        for choice, action in enumerate(network.choices):
            variants = {int(expectation.variant_conjunctions[k]): k for k in expectation.variants_of(choice)}
            paid = network.rewards.changes[choice]
            added = [discounted(k, expectation.variant_marginals[variant]) for k, variant in variants.items()]
            added += [rewards[new] for new, _ in paid]
            added += [mask(case.table, keep=True) for case in factors.preconditions if action in case.actions]
            removed = [expected[k] for k in variants] + [rewards[old] for _, old in paid if old is not None]
            self.changes.append(Change(removed, added))

    @property
    def scopes(self) -> Iterable[Scope]:
        """Those of all the summands."""
        added = (summand for change in self.changes for summand in change.added)
        return (summand.scope for summand in [*self.default, *added])


def _tables_of(readings: Readings) -> Callable[[int], Table]:
    cells = 0

    @cache
    def table_of(row: int) -> Table:
        nonlocal cells
        table = readings.as_table(row)
        if table is None or (cells := cells + table.cells.size) > _MOST_CELLS:
            raise TooWideError("through sums or shared draws, an expectation depends on too many variables")
        return table

    return table_of

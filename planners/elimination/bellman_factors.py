"""Q(x, a) - V(x) as a sum of local functions that are affine in the weights."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from factored_gym.model import FactoredMDP
from factored_gym.model.expectation import Conjunction, Expectation
from factored_gym.model.factors import Table
from factored_gym.planners.elimination.bucket_tree import Scope, widen
from factored_gym.support.arrays import Floats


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
            return Summand(conjunction, model.discount, expectation.as_tables(marginals))

        self.minus_value = [Summand(k, -1.0, indicators(conjunction)) for k, conjunction in enumerate(conjunctions)]
        expected = [discounted(k, marginals) for k, marginals in enumerate(expectation.default_marginals)]
        rewards = [Summand(None, 1.0, (factor.default,)) for factor in factors.rewards]
        going_on = [_mask(condition, keep=False) for condition in factors.terminals]
        self.default = [*self.minus_value, *expected, *rewards, *going_on]
        self.endings = [_mask(condition, keep=True) for condition in factors.terminals]
        """For each terminal condition, a mask that leaves only its states."""
        self.changes = []
        for choice, action in enumerate(network.choices):
            variants = {int(expectation.variant_conjunctions[k]): k for k in expectation.variants_of(choice)}
            paid = {
                factor: table for factor, table in network.overrides_of(action).items() if factor >= model.n_variables
            }
            added = [discounted(k, expectation.variant_marginals[variant]) for k, variant in variants.items()]
            added += [Summand(None, 1.0, (network.tables[table],)) for table in paid.values()]
            added += [_mask(case.table, keep=True) for case in factors.preconditions if action in case.actions]
            removed = [expected[k] for k in variants] + [rewards[factor - model.n_variables] for factor in paid]
            self.changes.append(Change(removed, added))

    @property
    def scopes(self) -> Iterable[Scope]:
        """Those of all the summands."""
        added = (summand for change in self.changes for summand in change.added)
        return (summand.scope for summand in [*self.default, *added])


def _mask(condition: Table, *, keep: bool) -> Summand:
    return Summand(None, 1.0, (Table(condition.scope, np.where(condition.values == keep, 0.0, -np.inf)),))

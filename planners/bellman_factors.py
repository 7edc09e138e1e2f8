"""Q(x, a) - V(x) as a sum of local functions that are affine in the weights."""

from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from factored_gym.arrays import Floats
from factored_gym.factors import Table
from factored_gym.planners.basis import Basis, Conjunction, scope_of
from factored_gym.planners.elimination import Scope, widen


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
        return tuple(sorted({variable for part in self.parts for variable in part.scope}))

    @cached_property
    def table(self) -> Floats:
        product = np.full([1] * len(self.scope), self.scale)
        for part in self.parts:
            product = product * widen(part.values.transpose(np.argsort(part.scope)), tuple(part.scope), self.scope)
        return product

    def negated(self) -> "Summand":
        return Summand(self.conjunction, -self.scale, self.parts)

    def given(self, coefficients: Floats) -> tuple[Scope, Floats]:
        return self.scope, self.table if self.conjunction is None else self.table * coefficients[self.conjunction]


@dataclass(frozen=True)
class Change:
    """What a choice does to the default sum."""

    removed: list[Summand]
    added: list[Summand]


class BellmanFactors:
    """`default` sums to Q - V under the default tables, and `changes` holds one entry for each distinct action.

    Terminal states and illegal actions are masked with -inf, so a maximum never picks them.
    """

    def __init__(self, basis: Basis) -> None:
        self._model = model = basis.model
        simulator, factors = model._simulator, model._factors
        self.minus_value = [Summand(k, -1.0, self._indicators(own)) for k, own in enumerate(basis._conjunctions)]
        expected = [self._expected(k, own, {}) for k, own in enumerate(basis._conjunctions)]
        rewards = [Summand(None, 1.0, (factor.default,)) for factor in factors.rewards]
        self.default = [
            *self.minus_value,
            *expected,
            *rewards,
            *(_mask(own, keep=False) for own in factors.terminals),
        ]
        self.endings = [_mask(own, keep=True) for own in factors.terminals]
        """For each terminal condition, a mask that leaves only its states."""
        mentions = defaultdict(list)
        for number, conjunction in enumerate(basis._conjunctions):
            for variable in scope_of(conjunction):
                mentions[variable].append(number)
        self.changes = []
        for action in simulator.distinct_actions[0]:
            own = {int(simulator.table_factors[k]): simulator.tables[k] for k in simulator.overrides_of(action)}
            touched = sorted({number for factor in own for number in mentions.get(factor, ())})
            paid = [factor for factor in own if factor >= model.n_variables]
            added = [self._expected(k, basis._conjunctions[k], own) for k in touched]
            added += [Summand(None, 1.0, (own[factor],)) for factor in paid]
            added += [_mask(case.table, keep=True) for case in factors.preconditions if action in case.actions]
            removed = [expected[k] for k in touched] + [rewards[factor - model.n_variables] for factor in paid]
            self.changes.append(Change(removed, added))

    @property
    def scopes(self) -> Iterable[Scope]:
        return (own.scope for own in [*self.default, *(own for change in self.changes for own in change.added)])

    def _indicators(self, conjunction: Conjunction) -> tuple[Table, ...]:
        return tuple(Table((v,), (np.arange(self._model.sizes[v]) == value) * 1.0) for v, value in conjunction)

    def _expected(self, number: int, conjunction: Conjunction, overrides: dict[int, Table]) -> Summand:
        tables = [overrides.get(v, self._model._factors.transitions[v].default) for v, _ in conjunction]
        parts = (Table(own.scope, own.values[..., value]) for own, (_, value) in zip(tables, conjunction, strict=True))
        return Summand(number, self._model.discount, tuple(parts))


def _mask(condition: Table, *, keep: bool) -> Summand:
    return Summand(None, 1.0, (Table(condition.scope, np.where(condition.values == keep, 0.0, -np.inf)),))

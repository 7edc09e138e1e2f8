"""The chance that each of many conjunctions, such as [pump = ok and tank = 2], holds in the next state.

A conjunction may have numeric factors too (see feature_tables.py), and its chance is then its expectation.

Next values that share no random ancestor are independent given the state and the action. So that chance is a product
of *marginals*: one for each group of the conjunction's variables that do share one. It is computed once under the
default tables. A choice then changes only the conjunctions with an ancestor whose table it overrides, so no
states × actions × features array is ever formed.
"""

import itertools
from collections.abc import Mapping, Sequence
from functools import cache

import numpy as np

from factored_gym.model.expectation.feature_tables import Conjunction, FeatureTable, NextLiterals
from factored_gym.model.expectation.products import Products
from factored_gym.model.network import Network, Time
from factored_gym.model.network.inference import CERTAIN, Entry, Readings
from factored_gym.model.network.options import Ancestors, Options, options_for
from factored_gym.model.network.rewards import reward_ancestors
from factored_gym.support.arrays import Floats, Ints, column_blocks, expand_runs, starts_of
from factored_gym.support.deadline import check_time


def scope_of(conjunction: Conjunction) -> tuple[int, ...]:
    """The variables and the feature tables of a conjunction's literals."""
    return tuple([variable for variable, _ in conjunction])


class Expectation:
    """Expectations of fixed conjunctions, which must come in order of length.

    A *variant* is a conjunction under some overriding tables, and is shared by the choices that agree on them.
    Those are the network's, or the rows of `options`: by default whichever suit these conjunctions and the reward.
    Choice c brings in the variants `choice_variants[choice_starts[c]:choice_starts[c + 1]]`.
    """

    def __init__(
        self,
        network: Network,
        conjunctions: Sequence[Conjunction],
        options: Options | None = None,
        feature_tables: Sequence[FeatureTable] = (),
    ) -> None:
        queries, is_plain = (
            NextLiterals(network, feature_tables, conjunctions),
            network.is_independent and not feature_tables,
        )
        self.network, grouping = network, _Grouping(network, queries, is_plain)
        self.ancestors = grouping.ancestors
        items = [grouping.ancestors(conjunction) for conjunction in conjunctions]
        self.options = options or options_for(network, items + reward_ancestors(network, network.inference))
        marginals: dict[Entry, int] = {}

        def marginals_of(number: int, overrides: dict[int, int]) -> tuple[int, ...]:
            literals, row = conjunctions[number], marginals.setdefault
            if is_plain:  # each literal is a group, and this is the hot loop of most plans
                return tuple([row((overrides.get(v, v), value), len(marginals)) for v, value in literals])
            return tuple([row(entry, len(marginals)) for entry in grouping.marginals(literals, overrides)])

        self.default_marginals = [marginals_of(number, {}) for number in range(len(conjunctions))]
        """For each conjunction, the marginals whose product it is under the default tables."""
        by_choice: list[list[tuple[int, tuple[int, ...]]]] = []
        for overrides, touched in self.options.touching(items):
            check_time()
            variants_here = ((number, marginals_of(number, overrides)) for number in touched)
            by_choice.append([pair for pair in variants_here if pair[1] != self.default_marginals[pair[0]]])
        distinct = sorted({variant for brought in by_choice for variant in brought})
        variants = {variant: number for number, variant in enumerate(distinct)}

        self.choice_starts = starts_of([len(brought) for brought in by_choice])
        self.choice_variants = np.array([variants[key] for brought in by_choice for key in brought], dtype=np.int64)
        self.variant_conjunctions = np.array([number for number, _ in variants], dtype=np.int64)
        self.variant_marginals = [factors for _, factors in variants]
        self.marginals = Readings(queries.inference, list(marginals))
        self.floats_per_state = len(conjunctions) + len(variants)
        """The numbers that `expand` gives for each state."""
        self._defaults, self._variants = Products(self.default_marginals), Products(self.variant_marginals)

    def expand(self, known: Ints, out: Floats) -> tuple[Floats, Floats]:
        """The expectations under the default tables (conjunctions, n), and each variant's change to one (variants, n).

        `known` is from `network.known`. Both are written into `out`, of shape (floats_per_state, n).
        """
        expected, changes = self._products(known, out)
        changes -= expected.take(self.variant_conjunctions, axis=0)
        return expected, changes

    def after(self, states: Ints, actions: Ints, t: Time = None) -> Floats:
        """The expectations after one action in each state, shape (conjunctions, n), as if none were terminal."""
        known, result = self.network.known(states, t), np.empty((len(self.default_marginals), states.shape[1]))
        for block in column_blocks(states.shape[1], self.floats_per_state):
            check_time()
            room = np.empty((self.floats_per_state, block.stop - block.start))
            result[:, block] = self.under(actions[block], *self.expand(known[:, block], room))
        return result

    def under(self, actions: Ints, expected: Floats, changes: Floats) -> Floats:
        """Turns what `expand` gave into the expectations after one action in each state. `expected` is overwritten."""
        rows = self.options.rows_of(actions)
        places, entries = expand_runs(self.choice_starts, rows.ravel())
        variants, columns = self.choice_variants[entries], places % rows.shape[1]
        np.add.at(expected, (self.variant_conjunctions[variants], columns), changes[variants, columns])
        return expected

    def variants_of(self, choice: int) -> list[int]:
        """The variants that a choice brings in."""
        return self.choice_variants[self.choice_starts[choice] : self.choice_starts[choice + 1]].tolist()

    def _products(self, known: Ints, out: Floats) -> tuple[Floats, Floats]:
        marginals, n_conjunctions = self.marginals(known), len(self.default_marginals)
        return self._defaults(marginals, out[:n_conjunctions]), self._variants(marginals, out[n_conjunctions:])


class _Grouping:
    """Splits a conjunction into the groups of literals whose next values depend on each other."""

    def __init__(self, network: Network, queries: NextLiterals, is_plain: bool) -> None:
        self._network, self._queries, self._is_plain = network, queries, is_plain
        self._groups, self._ancestors = cache(self._groups_of), cache(self._ancestors_of)

    def ancestors(self, conjunction: Conjunction) -> Ancestors:
        """The factors that its chance depends on."""
        scope = scope_of(conjunction)
        return scope if self._is_plain else set(itertools.chain(*map(self._ancestors, scope)))

    def marginals(self, conjunction: Conjunction, overrides: Mapping[int, int]) -> list[Entry]:
        """One for each literal, so that the products stay in order of length. A group needs only one of its own."""
        values, groups = dict(conjunction), self._groups(scope_of(conjunction))
        entries = [self._queries.entry(tuple([(v, values[v]) for v in group]), overrides) for group in groups]
        return entries + [CERTAIN] * (len(conjunction) - len(entries))

    def _ancestors_of(self, source: int) -> frozenset[int]:
        return self._network.inference.ancestors(self._queries.nodes_of(source))

    def _groups_of(self, scope: tuple[int, ...]) -> list[tuple[int, ...]]:
        groups: dict[tuple[int, ...], frozenset[int]] = {}
        for source in scope:
            members, ancestors = [source], self._ancestors(source).difference(self._network.decision_factors)
            for group in [group for group in groups if not groups[group].isdisjoint(ancestors)]:
                members += group
                ancestors |= groups.pop(group)
            groups[tuple(sorted(members))] = ancestors
        return list(groups)

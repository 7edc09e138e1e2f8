"""The chance that each of many conjunctions, such as [pump = ok and tank = 2], holds in the next state.

Next values are independent given the state and the action, so that chance is a product of *marginals*. It is computed
once under the default tables. A choice then changes only the conjunctions that mention a variable whose table it
overrides, so no states × actions × features array is ever formed.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from factored_gym.model.expectation.products import Products
from factored_gym.model.factors import Table
from factored_gym.model.network import Network
from factored_gym.support.arrays import Floats, Ints, column_blocks, expand_runs, starts_of

Conjunction = tuple[tuple[int, int], ...]
"""Pairs of a variable and its value, in the order of the variables. Empty: the constant 1."""


def scope_of(conjunction: Conjunction) -> tuple[int, ...]:
    """The variables that a conjunction reads."""
    return tuple(variable for variable, _ in conjunction)


class Expectation:
    """Expectations of fixed conjunctions, which must come in order of length.

    A *variant* is a conjunction under some overriding tables, and is shared by the choices that agree on them.
    Choice c brings in the variants `choice_variants[choice_starts[c]:choice_starts[c + 1]]`.
    """

    def __init__(self, network: Network, conjunctions: Sequence[Conjunction]) -> None:
        self.network = network
        mentions = defaultdict(list)
        for number, conjunction in enumerate(conjunctions):
            for variable, _ in conjunction:
                mentions[variable].append(number)

        marginals: dict[tuple[int, int], int] = {}

        def marginals_of(number: int, overrides: dict[int, int]) -> tuple[int, ...]:
            literals = conjunctions[number]
            return tuple([marginals.setdefault((overrides.get(v, v), value), len(marginals)) for v, value in literals])

        self.default_marginals = [marginals_of(number, {}) for number in range(len(conjunctions))]
        """For each conjunction, the marginals whose product it is under the default tables."""
        by_choice: list[list[tuple[int, tuple[int, ...]]]] = []
        for action in network.choices:
            overrides = network.overrides_of(action)
            touched = sorted({number for variable in overrides for number in mentions.get(variable, ())})
            by_choice.append([(number, marginals_of(number, overrides)) for number in touched])
        distinct = sorted({variant for brought in by_choice for variant in brought})
        variants = {variant: number for number, variant in enumerate(distinct)}

        self.choice_starts = starts_of([len(brought) for brought in by_choice])
        self.choice_variants = np.array([variants[key] for brought in by_choice for key in brought], dtype=np.int64)
        self.variant_conjunctions = np.array([number for number, _ in variants], dtype=np.int64)
        self.variant_marginals = [factors for _, factors in variants]
        self.marginals = list(marginals)
        """Each marginal as a table of the network, and the next value whose probability it is."""
        self.height = len(conjunctions) + len(variants)
        """The numbers that `expand` gives for each state."""
        tables, values = np.array(self.marginals, dtype=np.int64).reshape(-1, 2).T
        self._index = network.storage.index.select(tables, values)
        self._defaults, self._variants = Products(self.default_marginals), Products(self.variant_marginals)

    def expand(self, states: Ints, out: Floats) -> tuple[Floats, Floats]:
        """The expectations under the default tables (conjunctions, n), and each variant's change to one (variants, n).

        Both are written into `out`, of shape (height, n).
        """
        expected, changes = self._products(states, out)
        changes -= expected.take(self.variant_conjunctions, axis=0)
        return expected, changes

    def after(self, states: Ints, actions: Ints) -> Floats:
        """The expectations after one action in each state, shape (conjunctions, n), as if none were terminal."""
        result = np.empty((len(self.default_marginals), states.shape[1]))
        for block in column_blocks(states.shape[1], self.height):
            expected, varied = self._products(states[:, block], np.empty((self.height, block.stop - block.start)))
            columns, places = expand_runs(self.choice_starts, self.network.choice_of_action[actions[block]])
            variants = self.choice_variants[places]
            expected[self.variant_conjunctions[variants], columns] = varied[variants, columns]
            result[:, block] = expected
        return result

    def variants_of(self, choice: int) -> list[int]:
        """The variants that a choice brings in."""
        return self.choice_variants[self.choice_starts[choice] : self.choice_starts[choice + 1]].tolist()

    def as_tables(self, marginals: Sequence[int]) -> tuple[Table, ...]:
        """Some marginals as functions of the current state, for methods that work on tables and not on states."""
        pairs = ((self.network.tables[table], value) for table, value in map(self.marginals.__getitem__, marginals))
        return tuple(Table(table.scope, table.values[..., value]) for table, value in pairs)

    def _products(self, states: Ints, out: Floats) -> tuple[Floats, Floats]:
        marginals, n_conjunctions = self.network.storage.take(self._index.cells(states)), len(self.default_marginals)
        return self._defaults(marginals, out[:n_conjunctions]), self._variants(marginals, out[n_conjunctions:])

"""The expected reward of every option in a batch of states."""

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from factored_gym.model.network.inference import Inference, Readings, Source
from factored_gym.model.network.options import Ancestors, Options
from factored_gym.model.network.table_set import TableSet
from factored_gym.support.arrays import Floats, Ints, sparse_rows

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Times the rewards that matter. Beside a larger default, "default + change" would round an ordinary override away.
_HUGE = 1e4


def reward_ancestors(tables: TableSet, inference: Inference) -> list[Ancestors]:
    """For each term of the reward, the factors that its expectation depends on."""
    pairs = zip(tables.reward_factors, tables.factors.rewards, strict=True)
    return [(number, *inference.ancestors(tables.nodes.random(factor.scope))) for number, factor in pairs]


class ExpectedRewards:
    """An option's reward is the sum of `defaults`, plus its `changes`: pairs of a source to add and one to take away.

    A term whose default is huge is not among the defaults. Every option adds its own table, and takes nothing away.
    """

    def __init__(self, tables: TableSet, inference: Inference, options: Options, scale: float) -> None:
        self.options, items, numbers = options, reward_ancestors(tables, inference), tables.reward_factors
        huge = [
            k
            for k, factor in enumerate(tables.factors.rewards)
            if (factor.cases or len(items[k]) > 1)
            and np.abs(factor.default.entries).max() > _HUGE * scale
            and options.can_carry(items[k])
        ]
        defaults = {k: inference.reward(number, {}) for k, number in enumerate(numbers) if k not in huge}
        self.defaults = list(defaults.values())
        self.changes: list[list[tuple[Source, Source | None]]] = []
        for overrides, touched in options.touching(items, huge):
            pairs = ((inference.reward(numbers[k], overrides), defaults.get(k)) for k in touched)
            self.changes.append([(new, old) for new, old in pairs if new != old])
        changing = (source for pairs in self.changes for pair in pairs for source in pair if source is not None)
        self._rows = {source: row for row, source in enumerate(dict.fromkeys([*self.defaults, *changing]))}
        self.readings = Readings(inference, [(source, 0) for source in self._rows])

    def by_choice(self, known: Ints) -> tuple[Floats, Floats]:
        """The sum of the defaults, shape (n,), and what each option adds to that, shape (options, n)."""
        rows = self.readings(known)
        return rows[: len(self.defaults)].sum(axis=0), self._signs @ rows

    @cached_property
    def _signs(self) -> "csr_array":
        entries = [
            (choice, self._rows[source], sign)
            for choice, pairs in enumerate(self.changes)
            for pair in pairs
            for source, sign in zip(pair, (1, -1), strict=True)
            if source is not None
        ]
        choices, rows, signs = np.array(entries, dtype=np.int64).reshape(-1, 3).T
        return sparse_rows((signs.astype(float), (choices, rows)), (len(self.changes), len(self._rows)))

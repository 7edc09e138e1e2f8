"""The expected reward of every choice in a batch of states."""

from collections import defaultdict
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from factored_gym.model.network.inference import Inference, Readings, Source
from factored_gym.model.network.table_set import TableSet
from factored_gym.support.arrays import Floats, Ints, sparse_rows

if TYPE_CHECKING:
    from scipy.sparse import csr_array

# Times the rewards that matter. Beside a larger default, "default + change" would round an ordinary override away.
_HUGE = 1e4


class ExpectedRewards:
    """A choice's reward is the sum of `defaults`, plus its `changes`: pairs of a source to add and one to take away.

    A term whose default is huge is not among the defaults. Every choice adds its own table, and takes nothing away.
    """

    def __init__(self, tables: TableSet, inference: Inference, scale: float) -> None:
        self._inference, nodes = inference, tables.nodes
        readers, huge, defaults = defaultdict(list), list[int](), dict[int, Source]()
        for number, factor in zip(tables.reward_factors, tables.factors.rewards, strict=True):
            ancestors = inference.ancestors(nodes.random(factor.scope))
            for changed in (number, *ancestors):
                readers[changed].append(number)
            if (factor.cases or ancestors) and np.abs(factor.default.entries).max() > _HUGE * scale:
                huge.append(number)
            else:
                defaults[number] = inference.reward(number, {})
        self.defaults = list(defaults.values())
        self.changes: list[list[tuple[Source, Source | None]]] = []
        for action in tables.choices:
            overrides = tables.overrides_of(action)
            touched = sorted({*huge, *(number for changed in overrides for number in readers.get(changed, ()))})
            pairs = ((inference.reward(number, overrides), defaults.get(number)) for number in touched)
            self.changes.append([(new, old) for new, old in pairs if new != old])
        changing = (source for pairs in self.changes for pair in pairs for source in pair if source is not None)
        self._rows = {source: row for row, source in enumerate(dict.fromkeys([*self.defaults, *changing]))}
        self.readings = Readings(inference, [(source, 0) for source in self._rows])

    def by_choice(self, known: Ints) -> tuple[Floats, Floats]:
        """The sum of the defaults, shape (n,), and what each choice adds to that, shape (choices, n)."""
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

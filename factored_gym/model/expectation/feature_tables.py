"""Numeric functions of the state, such as ramps, that a conjunction may have as factors beside its indicators."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import reduce

import numpy as np

from factored_gym.model.factors import Table
from factored_gym.model.network import Network
from factored_gym.model.network.inference import Entry, Inference, Readout, Target
from factored_gym.model.nodes import Scope, SumRule
from factored_gym.support.arrays import Floats, Ints, totals_after

Conjunction = tuple[tuple[int, int], ...]
"""A product of *literals*, in order. Empty: the constant 1.

The literal (v, k) is the indicator that variable v has its value k. With n variables, (n + g, k) is column k of
feature table g. No two literals read the same variable, and a feature table of a sum stands alone.
"""


@dataclass(frozen=True, eq=False)
class FeatureTable:
    """Some functions of the variables in `scope`: the columns of `table`, along its last axis.

    With `increments` they are functions of a sum. Variable k at position p then adds `increments[k][p]`, and `table`
    has a row for each total from 0 to the largest.
    """

    scope: Scope
    table: Floats
    labels: tuple[str, ...]
    increments: tuple[Ints, ...] | None = None

    def read(self, states: Ints, columns: Ints) -> Floats:
        """The values of some columns in these states: (variables, ...) -> (columns, ...)."""
        if self.increments is None:
            cells = np.ravel_multi_index(tuple(states[list(self.scope)]), self.table.shape[:-1])
        else:
            cells = sum(adds[states[variable]] for variable, adds in zip(self.scope, self.increments, strict=True))
        rows = self.table.reshape(-1, self.table.shape[-1])
        if len(rows) < np.size(cells):
            return rows.T[columns].take(cells, axis=1)
        return np.moveaxis(rows[cells][..., columns], -1, 0)

    def means(self, distributions: Sequence[Floats]) -> Floats:
        """Each column's expectation when the variables are independent, with these distributions."""
        rows = [distributions[variable] for variable in self.scope]
        if self.increments is None:
            return reduce(lambda table, row: np.tensordot(row, table, 1), rows, self.table)
        terms = (np.bincount(adds, row, adds.max() + 1) for adds, row in zip(self.increments, rows, strict=True))
        return reduce(np.convolve, terms) @ self.table

    def over_scope(self, column: int) -> Floats:
        """One column, with an axis for each variable."""
        return (
            self.table[..., column]
            if self.increments is None
            else self.table[reduce(np.add.outer, self.increments), column]
        )


class NextLiterals:
    """Turns literals into queries about the next state. Only the columns that the conjunctions use are worked out."""

    def __init__(
        self, network: Network, feature_tables: Sequence[FeatureTable], conjunctions: Iterable[Conjunction]
    ) -> None:
        self._nodes = network.nodes
        self._readouts: dict[int, Readout] = {}
        self.inference = network.inference
        self._places: dict[tuple[int, int], int] = {}
        self._of_sums: dict[tuple[int, int], int] = {}
        self._feature_tables = dict(enumerate(feature_tables, network.n_variables))
        if not feature_tables:
            return
        used: dict[int, list[int]] = {}
        for source, column in sorted({literal for conjunction in conjunctions for literal in conjunction}):
            if source in self._feature_tables:
                self._places[source, column] = len(used.setdefault(source, []))
                used[source].append(column)
        sums: list[SumRule] = []
        tables: list[Table] = []
        for source, columns in used.items():
            feature_table = self._feature_tables[source]
            if feature_table.increments is None:
                table = (
                    feature_table.table
                    if len(columns) == feature_table.table.shape[-1]
                    else feature_table.table[..., columns]
                )
                self._readouts[source] = Readout(self.nodes_of(source), table)
                continue
            totals = reduce(totals_after, feature_table.increments, np.zeros(1, dtype=np.int64))  # type: ignore[arg-type]
            sums.append(
                SumRule(self.nodes_of(source), (1,) * len(feature_table.scope), feature_table.increments, totals)
            )
            for column in columns:
                self._of_sums[source, column] = len(network.tables) + len(tables)
                tables.append(Table((self._nodes.action + len(sums),), feature_table.table[totals, column]))
        # Answers are kept for as long as their `Inference`, so these, which suit one basis, get their own.
        self.inference = Inference(network.extended(sums, tables) if sums else network, exact=False)

    def nodes_of(self, source: int) -> Scope:
        """The next values that a variable's or a feature table's literals read."""
        scope = self._feature_tables[source].scope if source in self._feature_tables else (source,)
        return tuple(self._nodes.first_next + variable for variable in scope)

    def entry(self, literals: Conjunction, overrides: Mapping[int, int]) -> Entry:
        """The entry that holds the expectation of the literals' product."""
        if literals[0] in self._of_sums:
            return self.inference.reward(self._of_sums[literals[0]], overrides), 0
        place = 0
        targets: list[Target] = []
        for source, column in literals:
            if (readout := self._readouts.get(source)) is None:
                place = place * self._nodes.sizes[source] + column
            else:
                place = place * readout.table.shape[-1] + self._places[source, column]
            targets.append(readout or self._nodes.first_next + source)
        return self.inference.joint(tuple(targets), overrides), place

"""The expectation of a function of a sum of independent terms, through its characteristic function.

    E r(S) = 1/M Σ_j φ(ω_j) Σ_s r(s) exp(-i ω_j s),     φ(ω) = Π_k E exp(i ω term_k),     ω_j = 2π j / M

Here s runs over a window of M totals around the mean, outside which there is no mass to speak of. M grows with the root
of the number of terms, and φ vanishes at all but a few dozen of the ω_j however many terms there are. So the work is
linear: log φ is a sum of one tabulated row for each term, and a change of one term multiplies φ by a tabulated ratio.

Each term is independent of the others in each *case*: a combination of values of the random nodes that they share.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray

from factored_gym.model.factors import Table
from factored_gym.model.network.inference.program import TooWideError
from factored_gym.model.network.table_index import TableIndex
from factored_gym.support.arrays import Floats, Ints, sparse_rows, starts_of

Complexes = NDArray[np.complex128]

MOST_CHANGES = 4
"""Terms that a variant may change. Each widens the window and keeps more frequencies."""

_NEGLIGIBLE = 1e-16  # a tail's mass, or a value of φ: below rounding
_NOISE = 1e-14  # of the largest reward: about the rounding error, so a smaller expectation is 0
_WINDOW_STEP = 8  # a multiple of it has small prime factors, which keeps the transform fast
_TABULATED_WINDOWS = 1 << 15  # cells of a reward's windows: their transforms take a quarter of a megabyte
_FEW_ROWS = 32  # up to here, multiplying by all rows of a variant's table is faster than picking each state's
_ALL_ROWS = 1 << 12  # of the variants that are multiplied together; past it, only those of a binary pair join


class Term(NamedTuple):
    """`chances` has, after the known nodes of its scope, an axis of cases and one of values. Those add `increments`."""

    chances: Table
    increments: Ints


class Transform(NamedTuple):
    """For n states: φ (n, cases, frequencies), of the total less the start of its window (n, cases)."""

    values: Complexes
    starts: Ints


class Spectrum:
    """The characteristic function of a sum of these terms, at the frequencies that matter."""

    def __init__(self, terms: Sequence[Term], most_cells: int) -> None:
        """Raises TooWideError if its tables would have more than `most_cells`."""
        self.terms, self.n_cases = terms, terms[0].chances.cells.shape[-2]
        spans = [int(term.increments.max()) for term in terms]
        self.n_totals = sum(spans) + 1
        reach = _reach(sum(map(_largest_variance, terms)), max(spans)) + MOST_CHANGES * max(spans) + 1
        self.width = _WINDOW_STEP * math.ceil(min(2 * reach + 1, self.n_totals) / _WINDOW_STEP)
        keys = [(term.chances.cells.shape, term.chances.values.tobytes(), term.increments.tobytes()) for term in terms]
        distinct = dict(zip(keys, terms, strict=True))
        self.n_cells = sum(term.chances.cells.size for term in distinct.values()) * self.width // 4
        if self.n_cells > most_cells:
            raise TooWideError
        self.frequencies = np.arange(self.width // 2 + 1)
        factors = {key: self.factor(term) for key, term in distinct.items()}
        peaks = {key: np.abs(factor).reshape(-1, factor.shape[-1]).max(axis=0) for key, factor in factors.items()}
        # A variant may replace the very terms that damp a frequency most.
        bounds = np.sort([peaks[key] for key in keys], axis=0)[MOST_CHANGES:].prod(axis=0)
        self.frequencies = np.flatnonzero(bounds > _NEGLIGIBLE)
        rows = [self._rows(distinct[key], factor[..., self.frequencies]) for key, factor in factors.items()]
        firsts = dict(zip(distinct, starts_of([len(part) for part in rows]), strict=False))
        self._table = np.concatenate(rows)
        self._index = _row_index([term.chances for term in terms], np.array([firsts[key] for key in keys]))
        self.cells = self._table.shape[1]
        """The real numbers in a transform, for each state."""

    def factor(self, term: Term) -> Complexes:
        """One term's characteristic function, with frequencies in place of its values. It is never quite 0."""
        turns = np.outer(term.increments, self.frequencies) % self.width / self.width
        factor = term.chances.values @ np.exp(2j * np.pi * turns)
        return np.where(np.abs(factor) < _NEGLIGIBLE, _NEGLIGIBLE, factor)

    def __call__(self, known: Ints) -> Transform:
        """(known nodes, n) -> their transform."""
        rows, n = self._index.cells(known).T.ravel(), known.shape[1]
        chosen = sparse_rows((np.ones(len(rows)), rows, len(self.terms) * np.arange(n + 1)), (n, len(self._table)))
        sums = (chosen @ self._table).view(complex).reshape(n, self.n_cases, -1)
        starts = (sums[..., -1].real.round().astype(np.int64) - self.width // 2).clip(0, self.last_start)
        return Transform(np.exp(sums[..., :-1]) * self._shifts[starts % self.width], starts)

    @property
    def last_start(self) -> int:
        """That of the highest window."""
        return max(0, self.n_totals - self.width)

    @cached_property
    def _shifts(self) -> Complexes:
        """Moves the origin to a window's start, and counts each frequency's mirror image with it."""
        counts = np.where(2 * self.frequencies % self.width == 0, 1, 2)
        turns = np.outer(np.arange(self.width), self.frequencies) % self.width / self.width
        return np.exp(-2j * np.pi * turns) * counts / self.width

    def _rows(self, term: Term, factor: Complexes) -> Floats:
        """What adds up over terms: in each case the logarithms and then the mean, as pairs of real numbers."""
        rows = np.concatenate([np.log(factor), (term.chances.values @ term.increments)[..., None]], axis=-1)
        return np.ascontiguousarray(rows).reshape(-1, self.n_cases * rows.shape[-1]).view(float)


class Variants:
    """One reward's expectation for a spectrum's terms, and for each variant of them that is added.

    `rewards` has, after the known nodes of its scope, an axis of cases and one of all totals from 0.
    """

    def __init__(self, spectrum: Spectrum, rewards: Table) -> None:
        self._spectrum, self._noise = spectrum, _NOISE * np.abs(rewards.values).max()
        padded = np.zeros((rewards.cells.size // spectrum.n_totals, spectrum.last_start + spectrum.width))
        padded[:, : spectrum.n_totals] = rewards.values.reshape(len(padded), -1)
        self._windows = sliding_window_view(padded, spectrum.width, axis=1)
        self._transforms = self._transform(self._windows) if self._windows.size <= _TABULATED_WINDOWS else None
        self._reward_index = _row_index([rewards], np.zeros(1, dtype=np.int64))
        self._changes: list[dict[int, Term]] = []
        self._stack: _Stack | None = None

    def add(self, changes: dict[int, Term]) -> int:
        """The row of the result in which these terms, by their numbers, replace the spectrum's."""
        self._changes.append(changes)
        self._stack = None
        return len(self._changes) - 1

    def __call__(self, known: Ints, transform: Transform, chances: Floats | None = None) -> Floats:
        """Shape (variants, n). `chances` are those of the cases, if there are several."""
        spectrum, n = self._spectrum, known.shape[1]
        stack = self._stack = self._stack or _Stack(spectrum, self._changes)
        rows = spectrum.n_cases * self._reward_index.cells(known).T + np.arange(spectrum.n_cases)
        if self._transforms is None:
            parts = self._transform(self._windows[rows, transform.starts])
        else:
            parts = self._transforms[rows, transform.starts]
        parts *= transform.values
        if chances is not None:
            parts *= chances.reshape(spectrum.n_cases, -1).T[..., None]
        expected = stack(known, np.ascontiguousarray(parts).reshape(n, -1))
        expected[np.abs(expected) < self._noise] = 0
        return expected

    def _transform(self, windows: Floats) -> Complexes:
        return np.fft.rfft(windows).take(self._spectrum.frequencies, axis=-1)


class _Stack:
    """Multiplies a transform by each variant's ratios, and sums over cases and frequencies."""

    def __init__(self, spectrum: Spectrum, variants: Sequence[dict[int, Term]]) -> None:
        self._count, self._narrow, products, n_rows = len(variants), list[int](), list[Table](), 0
        self._wide: list[tuple[int, TableIndex, list[Complexes]]] = []
        one = Table((), np.ones((spectrum.n_cases, len(spectrum.frequencies)), dtype=complex))
        for number, changes in enumerate(variants):
            factors = [Table(term.chances.scope, spectrum.factor(term)) for term in changes.values()]
            for old in (spectrum.terms[k] for k in changes):
                factors.append(Table(old.chances.scope, 1 / spectrum.factor(old)))
            sizes = {node: size for part in factors for node, size in zip(part.scope, part.cells.shape, strict=False)}
            if math.prod(sizes.values()) <= (_FEW_ROWS if n_rows < _ALL_ROWS else 4):
                self._narrow.append(number)
                products.append(_product([one, *factors], tuple(sizes)))
                n_rows += math.prod(sizes.values())
            else:
                index = _row_index(factors, np.zeros(len(factors), dtype=np.int64))
                self._wide.append((number, index, [part.values.reshape(-1, one.cells.size) for part in factors]))
        if products:
            rows = [table.values.reshape(-1, one.cells.size) for table in products]
            # The real part of a product is the dot product of one factor's two parts with the other's conjugate's.
            self._matrix = np.ascontiguousarray(np.concatenate(rows).conj()).view(float)
            self._index = _row_index(products, starts_of([len(part) for part in rows])[:-1])

    def __call__(self, known: Ints, parts: Complexes) -> Floats:
        expected = np.empty((self._count, len(parts)))
        if self._narrow:
            by_row = self._matrix @ parts.view(float).T
            expected[self._narrow] = by_row.take(self._index.cells(known) * len(parts) + np.arange(len(parts)))
        for number, index, factors in self._wide:
            ratios = math.prod(factor[rows] for factor, rows in zip(factors, index.cells(known), strict=True))
            expected[number] = np.einsum("nj,nj->n", parts, ratios).real
        return expected


def _product(tables: Sequence[Table], scope: tuple[int, ...]) -> Table:
    """Tables that end in the same two axes, multiplied."""
    operands: list[Any] = [part for table in tables for part in (table.values, [*map(scope.index, table.scope), ...])]
    return Table(scope, np.einsum(*operands, [*range(len(scope)), ...]))


def _row_index(tables: Sequence[Table], offsets: Ints) -> TableIndex:
    """Finds each table's row, where a row is all of its last two axes."""
    shapes = [table.cells.shape[:-2] or (1,) for table in tables]
    variables = [node for table in tables for node in table.scope or (0,)]
    strides = [math.prod(shape[k + 1 :]) * (size > 1) for shape in shapes for k, size in enumerate(shape)]
    return TableIndex(starts_of([len(shape) for shape in shapes]), np.array(variables), np.array(strides), offsets)


def _largest_variance(term: Term) -> float:
    chances, increments = term.chances.values, term.increments.astype(float)
    return max(0.0, float((chances @ increments**2 - (chances @ increments) ** 2).max()))


def _reach(variance: float, span: int) -> int:
    """By Bernstein's inequality, how far from its mean a sum can matter, if no term varies by more than `span`."""
    level = math.log(2 / _NEGLIGIBLE)
    return math.ceil(level * span / 3 + math.sqrt((level * span / 3) ** 2 + 2 * level * variance))

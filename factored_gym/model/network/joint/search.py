"""A good joint action by local search, for a whole batch of states.

A *move* gives one action variable another value. The best move is made for as long as one gains. Then a few *swaps* are
tried: a move that looks good but for the rules, followed by the best move of another variable.
"""

from collections.abc import Sequence

import numpy as np

from factored_gym.model.network.joint.rules import Rules, increments_matrix
from factored_gym.model.network.table_index import TableIndex
from factored_gym.model.nodes import Scope
from factored_gym.support.arrays import Floats, Ints, sparse_rows, starts_of
from factored_gym.support.deadline import check_time

_SWAPS = 3  # tried in a state before it is left as it is; more found little on random models
_ROUNDING = 1e-12  # of the penalty for breaking a rule: a smaller gain is noise, and could make a search go round
_BISECTIONS = 12  # of a price that ranges over twelve powers of ten: it is then right within 1%
_FINEST_EXCESS = 1 << 30  # steps over a budget's whole range: beside more penalties, a gain would be lost to rounding


class LocalSearch:
    """For terms with these scopes, whose cells `index` finds. The first `n_paid` are not guards."""

    def __init__(self, rules: Rules, scopes: Sequence[Scope], index: TableIndex, starts: Ints, n_paid: int) -> None:
        self._rules, self._index, self._starts = rules, index, starts
        self._first_moves = starts_of(rules.sizes[: rules.n_free])
        self._variables = np.repeat(np.arange(rules.n_free), rules.sizes[: rules.n_free])
        self._positions = np.arange(len(self._variables)) - self._first_moves[self._variables]
        self._spending = rules.spending[:, : len(self._variables)]
        self._spenders = []  # for each budget: its variables, their moves, each move's place among them, and a step
        for budget in rules.budgets:
            members = np.array(sorted(budget.increments))
            moves = np.flatnonzero(np.isin(self._variables, members))
            step = 1 + sum(int(adds.max()) for adds in budget.increments.values()) // _FINEST_EXCESS
            self._spenders.append((members, moves, np.searchsorted(members, self._variables[moves]), step))
        self._adding = increments_matrix(rules.ties, starts_of(rules.sizes))[:, : len(self._variables)]
        # For each wide sum, its totals in increasing order.
        self._totals = [tie.widest[0] - tie.increments[rules.n_free + k] for k, tie in enumerate(rules.ties)]
        entries = []  # a move, a term that it changes, and in that term the stride of its variable and of each wide sum
        for term, scope in enumerate(scopes):
            strides = dict(zip(scope, index.formula(term)[1], strict=True))
            sums = [strides.get(variable, 0) for variable in range(rules.n_free, len(rules.sizes))]
            movers = {
                *scope,
                *(v for tie, stride in zip(rules.ties, sums, strict=True) if stride for v in tie.increments),
            }
            for variable in sorted(v for v in movers if v < rules.n_free):
                own = range(self._first_moves[variable], self._first_moves[variable + 1])
                entries += [(move, term, strides.get(variable, 0), *sums) for move in own]
        columns = np.array(entries, dtype=np.int64).reshape(-1, 3 + len(rules.ties)).T
        self._moves, self._terms, self._strides, self._sum_strides = *columns[:3], columns[3:]
        shape, is_guard = (2 * len(self._variables), len(entries)), self._terms >= n_paid
        places = self._moves + is_guard * len(self._variables), np.arange(len(entries))
        self._adder = sparse_rows((np.ones(len(entries)), places), shape)
        self.peak = 4 * len(entries) + 8 * len(self._variables)
        """Cells held at a time, for each state."""

    def solve(self, values: Floats, bounds: Floats, start: Ints) -> Ints:
        """Improves `start`, shape (variables, n). The result may break a rule only where that did."""
        finite = np.where(np.isfinite(values), values, 0)
        spreads = np.maximum.reduceat(finite, self._starts[:-1]) - np.minimum.reduceat(finite, self._starts[:-1])
        penalty = 2 * spreads.sum(axis=0)  # for each broken rule: more than any action could gain by it
        penalty[penalty == 0] = 1
        # In units of the penalty, a guard's -inf becomes -1.
        values = np.where(np.isfinite(values), (finite - self._centres(finite)) / penalty, -1.0)
        actions, active = start.copy(), np.arange(values.shape[1])
        while len(active):
            check_time()
            moved, gained = self._improve(values[:, active], bounds[..., active], actions[:, active])
            actions[:, active] = moved
            active = active[gained]
        return actions

    def priced(self, values: Floats, bounds: Floats) -> Ints:
        """Actions that buy what gains most for its cost, up to the upper limits. Single moves go by the gain alone."""
        rules, n, firsts = self._rules, values.shape[1], self._first_moves[:-1]
        plainest = rules.full(np.zeros((n, len(firsts)), dtype=np.int64))
        gains = self._gains(np.where(np.isfinite(values), values, 0), bounds, plainest)[0]
        costs = (self._spending / np.maximum(rules.widest[:, 1:], 1)).sum(axis=0)[:, None]

        def bought(price: Floats) -> Ints:
            net = gains - price * costs
            is_best = net >= np.maximum.reduceat(net, firsts)[self._variables]
            return rules.full(np.maximum.reduceat(is_best * self._positions[:, None], firsts).T)

        high = 2 * np.ptp(gains, axis=0) / costs[costs > 0].min(initial=np.inf)  # at this price nothing is bought
        low = high * _ROUNDING
        for _ in range(_BISECTIONS):
            middle = np.sqrt(low * high)
            fits = (rules.counts(bought(middle)) <= bounds[:, 1]).all(axis=0)
            low, high = np.where(fits, low, middle), np.where(fits, middle, high)
        return bought(high)

    def _centres(self, values: Floats) -> Floats:
        return np.repeat(values[self._starts[:-1]], np.diff(self._starts), axis=0)

    def _improve(self, values: Floats, bounds: Floats, actions: Ints) -> tuple[Ints, np.ndarray]:
        paid, guarded = self._gains(values, bounds, actions)
        gains = paid + guarded
        gained = gains.max(axis=0) > _ROUNDING
        moved = np.where(gained, self._after(actions, gains.argmax(axis=0)), actions)
        untried = np.where(actions[self._variables] == self._positions[:, None], -np.inf, paid)
        for _ in range(_SWAPS):
            if not len(stuck := np.flatnonzero(~gained)):
                break
            first = untried[:, stuck].argmax(axis=0)
            untried[first, stuck] = -np.inf
            between = self._after(actions[:, stuck], first)
            then_paid, then_guarded = self._gains(values[:, stuck], bounds[..., stuck], between)
            then_paid[self._variables[:, None] == self._variables[first]] = -np.inf
            second = (then_paid + then_guarded).argmax(axis=0)
            # The penalties cancel first: their rounding could pass for a gain.
            cell = second, np.arange(len(stuck))
            pays = (guarded[first, stuck] + then_guarded[cell]) + (paid[first, stuck] + then_paid[cell]) > _ROUNDING
            moved[:, stuck[pays]] = self._after(between, second)[:, pays]
            gained[stuck[pays]] = True
        return moved, gained

    def _after(self, actions: Ints, moves: Ints) -> Ints:
        changed = actions[: self._rules.n_free].copy()
        changed[self._variables[moves], np.arange(len(moves))] = self._positions[moves]
        return self._rules.full(changed.T)

    def _gains(self, values: Floats, bounds: Floats, actions: Ints) -> tuple[Floats, Floats]:
        """What each move gains, shape (moves, n): from the terms, and from the rules' penalties."""
        n, n_free = actions.shape[1], self._rules.n_free
        held = actions[:n_free] + self._first_moves[:-1, None]  # the moves that would change nothing
        rows, columns = self._index.cells(actions), np.arange(n)
        steps = self._positions[:, None] - actions[self._variables]
        changed = rows[self._terms] + self._strides[:, None] * steps[self._moves]
        for k, (adds, totals) in enumerate(zip(self._adding, self._totals, strict=True)):
            moved = totals[actions[n_free + k]] + adds[:, None] - adds[held][self._variables]
            changed += (
                self._sum_strides[k, :, None] * (np.searchsorted(totals, moved) - actions[n_free + k])[self._moves]
            )
        differences = values.take(changed * n + columns) - values.take(rows * n + columns)[self._terms]
        paid, guarded = (self._adder @ differences).reshape(2, -1, n)
        for adds, spenders, (low, high) in zip(self._spending, self._spenders, bounds, strict=True):
            members, moves, owners, step = spenders
            spent = adds[held[members]]
            count = spent.sum(axis=0)
            after = count + adds[moves, None] - spent[owners]
            guarded[moves] += _excess(count, low, high, step) - _excess(after, low, high, step)
        return paid, guarded


def _excess(count: Ints, low: Floats, high: Floats, step: int) -> Floats:
    excess = np.maximum(np.maximum(low - count, count - high), 0)
    return excess if step == 1 else np.ceil(excess / step)

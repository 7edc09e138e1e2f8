"""Which joint actions are legal, for a batch of states. Actions have shape (n, action variables)."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from factored_gym.model.enumeration import Keys, keys_of
from factored_gym.model.factors import Factors
from factored_gym.model.network.joint.feasibility import Feasibility
from factored_gym.model.network.joint.maximizer import JointActionMaximizer
from factored_gym.model.network.joint.prefixes import Prefixes
from factored_gym.model.network.joint.rules import Rules
from factored_gym.model.nodes import Scope
from factored_gym.support.arrays import Bools, Floats, Ints, choose_among, column_blocks, sparse_rows, starts_of

MOST_LISTED = 10_000
"""Joint actions. Each listed one costs a number in every state, and some Python when it is prepared."""

_VARIATIONS = 4  # tries to change an action: under a spent budget, about half of them are legal
_MOSTLY_STUCK = 0.5  # if a larger share found no legal neighbour, a full search is worth its cost
_EXACT_MASKS = 512  # with more listed actions, checking each of them would slow every step of an env


class JointActions:
    """The joint actions of one model. `known` is a batch of states as `Network.known` extends it."""

    def __init__(self, factors: Factors) -> None:
        self.rules = rules = Rules(factors)
        self.sizes = rules.sizes[: rules.n_free]
        self._starts = starts_of(self.sizes)
        self._variables = np.repeat(np.arange(rules.n_free), self.sizes)  # of each value, as a mask lays them out
        self._positions = np.arange(self._starts[-1]) - self._starts[self._variables]
        prefixes = Prefixes(rules)
        self._feasibility = Feasibility(rules, prefixes)
        self.listed = prefixes.listed(MOST_LISTED)
        """All that some state might allow, in C order; None if they are more than `MOST_LISTED`."""

    def allows(self, known: Ints, actions: Ints) -> Bools:
        """Whether each action is legal in its state."""
        rules, full = self.rules, self.rules.full(actions)
        legal = rules.affordable(full, rules.bounds(known))
        for guard in rules.guards:
            legal &= guard.allowed(known)[rules.cells(guard.scope, full), np.arange(len(actions))]
        return legal

    def legal_listed(self, known: Ints) -> Bools:
        """Shape (listed, n)."""
        counts, cells = self._listed_parts
        bounds = self.rules.bounds(known)
        legal = ((bounds[:, 0, None] <= counts[..., None]) & (counts[..., None] <= bounds[:, 1, None])).all(axis=0)
        for guard, selected in zip(self.rules.guards, cells, strict=True):
            legal &= guard.allowed(known)[selected]
        return np.asarray(legal)

    def numbers_of(self, actions: Ints) -> Ints:
        """Each action's place among the listed ones; -1 for one that no state allows."""
        assert self.listed is not None
        keys, order = self._sorted_keys
        places = order[np.searchsorted(keys, keys_of(actions.T)).clip(max=len(keys) - 1)]
        return np.where((self.listed[places] == actions).all(axis=1), places, -1)

    def masks(self, known: Ints) -> Bools:
        """Shape (values of all variables, n): false only for a value that no legal action has.

        It is exact for few joint actions. Otherwise each rule is looked at alone.
        """
        rules, n = self.rules, known.shape[1]
        if self.listed is not None and len(self.listed) <= _EXACT_MASKS:
            return self._membership @ self.legal_listed(known).astype(np.float32) > 0
        masks = np.ones((len(self._variables), n), dtype=bool)
        for guard in rules.guards:
            allowed = guard.allowed(known).reshape(*rules.shape(guard.scope), n)
            for axis, variable in enumerate(guard.scope):
                if variable < rules.n_free:
                    others = tuple(other for other in range(len(guard.scope)) if other != axis)
                    masks[self._starts[variable] : self._starts[variable + 1]] &= allowed.any(axis=others)
        for adds, (low, high) in zip(rules.spending[:, : len(masks), None], rules.bounds(known), strict=True):
            least = np.minimum.reduceat(np.where(masks, adds, adds.max()), self._starts[:-1])
            most = np.maximum.reduceat(np.where(masks, adds, 0), self._starts[:-1])
            masks &= adds + (least.sum(axis=0) - least)[self._variables] <= high
            masks &= adds + (most.sum(axis=0) - most)[self._variables] >= low
        return masks

    def any_legal(self, known: Ints) -> Bools:
        """Whether each state allows an action. Raises ModelError where that cannot be settled."""
        found = self.allows(known, np.zeros((known.shape[1], len(self.sizes)), dtype=np.int64))
        if not found.all():
            found[~found] = self._preferring(known[:, ~found], np.zeros((len(self._variables), 1)))[1]
        return found

    def may_be_legal(self) -> bool:
        """False if it is sure that no action meets all the rules, even with each at its most lenient."""
        if self.listed is not None:
            return len(self.listed) > 0
        rules, plain = self.rules, self._plain
        guards = [np.where(guard.ever, 0, -np.inf) for guard in rules.guards]
        values = np.concatenate([np.zeros(len(self._variables)), *guards])[:, None]
        return not plain.is_exact or bool(plain.best(values, rules.widest[..., None])[0] > -np.inf)

    def nearest(self, known: Ints, actions: Ints) -> tuple[Ints, Bools]:
        """The legal actions that change the fewest variables, then by the least, then the last ones; and if found."""
        distances = np.abs(self._positions[:, None] - actions.T[self._variables])
        n_variables, farthest = len(self.sizes), sum(self.sizes)
        earliness = (n_variables - self._variables[:, None]) / n_variables**2 / 2
        return self._preferring(known, -((distances > 0) * (farthest + earliness) + distances))

    def preferred(self, known: Ints, preferences: Floats) -> Ints:
        """The legal actions whose values have the highest sum of `preferences`, shape (values of all variables, n)."""
        return self._preferring(known, preferences)[0]

    def at_random(self, known: Ints, random: np.random.Generator, *, uniformly: bool) -> tuple[Ints, Bools]:
        """Legal actions, and whether each was found. Not `uniformly` is quicker, and reaches the same actions."""
        n = known.shape[1]
        if not self.rules.guards and not self.rules.budgets:
            return random.integers(self.sizes, size=(n, len(self.sizes))), np.ones(n, dtype=bool)
        if uniformly and (self._plain.is_exact or self.listed is not None):
            return self._preferring(known, np.zeros((len(self._variables), 1)), random)
        # A liking for the first values that differs between states makes them spend more or less of a budget.
        thrift = random.exponential(size=n) * (self._positions[:, None] == 0)
        return self._preferring(known, random.random((len(self._variables), n)) + thrift / 2)

    def near(self, known: Ints, actions: Ints, random: np.random.Generator) -> Ints:
        """Legal actions that differ from these in a few variables; or any, where hardly a neighbour is legal."""
        varied, rows, sizes = actions, np.arange(len(actions)), np.array(self.sizes)
        for _ in range(_VARIATIONS):
            # One variable in use and any other get a random value, which can keep a budget that is spent.
            used = (random.random(varied.shape) + (varied > 0)).argmax(axis=1)
            tried = varied.copy()
            for variables in (used, random.integers(len(sizes), size=len(rows))):
                tried[rows, variables] = random.integers(sizes[variables])
            varied = np.where(self.allows(known, tried)[:, None], tried, varied)
        is_stuck = (varied == actions).all(axis=1)
        if is_stuck.mean() > _MOSTLY_STUCK:
            varied[is_stuck] = self.at_random(known[:, is_stuck], random, uniformly=False)[0]
        return varied

    def maximizer(self, scopes: Sequence[Scope]) -> JointActionMaximizer:
        """For terms with these scopes, each in increasing order."""
        return JointActionMaximizer(self.rules, scopes, self._feasibility, self._first_legal)

    def _first_legal(self, guards: Floats, bounds: Floats) -> Ints:
        """Legal `full` actions with low positions, from the rows that `JointActionMaximizer.forbid` wrote."""
        liking = np.repeat(-1.0 * self._positions[:, None], guards.shape[1], axis=1)
        return self._plain.choose(np.vstack([liking, guards]), bounds)[0]

    def _preferring(self, known: Ints, liking: Floats, random: np.random.Generator | None = None) -> tuple[Ints, Bools]:
        if self.listed is not None and not self._plain.is_exact:
            return self._best_listed(known, liking, random)
        values = np.empty((self._plain.n_rows, known.shape[1]))
        values[: len(liking)] = liking
        full, sums = self._plain.choose(values, self._plain.forbid(known, values), random=random)
        return np.ascontiguousarray(full[: len(self.sizes)].T), sums > -np.inf

    def _best_listed(self, known: Ints, liking: Floats, random: np.random.Generator | None) -> tuple[Ints, Bools]:
        assert self.listed is not None
        n = known.shape[1]
        best, found = np.empty(n, dtype=np.int64), np.empty(n, dtype=bool)
        for block in column_blocks(n, len(self.listed)):
            legal = self.legal_listed(known[:, block])
            if random is None:
                sums = self._membership.T @ np.broadcast_to(liking, (len(liking), n))[:, block]
                best[block] = np.where(legal, sums, -np.inf).argmax(axis=0)
            else:
                best[block] = choose_among(legal, random)
            found[block] = legal.any(axis=0)
        return self.listed[best], found

    @cached_property
    def _plain(self) -> JointActionMaximizer:
        """With one term for each variable, so that only the rules tie them together."""
        scopes = [(variable,) for variable in range(len(self.sizes))]
        return JointActionMaximizer(self.rules, scopes, self._feasibility, None)

    @cached_property
    def _listed_parts(self) -> tuple[Ints, list[Ints]]:
        assert self.listed is not None
        full = self.rules.full(self.listed)
        return self.rules.counts(full), [self.rules.cells(guard.scope, full) for guard in self.rules.guards]

    @cached_property
    def _membership(self) -> np.ndarray:
        assert self.listed is not None
        rows, columns = (self.listed + self._starts[:-1]).ravel(), np.arange(len(self.listed)).repeat(len(self.sizes))
        entries = np.ones(len(rows), dtype=np.float32), (rows, columns)
        return sparse_rows(entries, (len(self._variables), len(self.listed)))

    @cached_property
    def _sorted_keys(self) -> tuple[Keys, Ints]:
        assert self.listed is not None
        order = np.argsort(keys := keys_of(self.listed.T))
        return keys[order], order

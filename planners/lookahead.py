"""Q-values of a linear value function, without a states × actions × features array.

    Q(x, a) = R(x, a) + γ Σ_k c_k Π_{(i, v) in conjunction k} P_i(v | x, a)

Q is computed once under the default tables. An action then corrects only the conjunctions that
mention a variable whose table it overrides.
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
from scipy.sparse import csr_array

from factored_gym.arrays import Floats, Ints, column_blocks, starts_of
from factored_gym.planners.basis import Basis
from factored_gym.planners.products import Products


@dataclass(frozen=True)
class Expansion:
    """What Q needs to know about n states, whatever the weights."""

    reward: Floats  # (n,): under the default tables
    gains: Floats  # (choices, n): what each choice adds to that; -inf if it is illegal
    expected: Floats  # (conjunctions, n): backprojections under the default tables
    changes: Floats  # (terms, n): how an override changes one of those
    ended: Ints  # the states that are worth nothing: terminal, or without a legal action


class Lookahead:
    """The structure of Q for one basis.

    Actions that do the same everywhere are merged into one *choice*. A *term* is a conjunction under
    some overriding tables, and is shared by the choices that agree on them. An *entry* adds a term to a choice.
    """

    def __init__(self, basis: Basis) -> None:
        self.model, self.simulator = basis.model, basis.model._simulator
        simulator, conjunctions = self.simulator, basis._conjunctions
        self.actions, self.choice_of_action = simulator.distinct_actions
        mentions = defaultdict(list)
        for number, conjunction in enumerate(conjunctions):
            for variable, _ in conjunction:
                mentions[variable].append(number)

        marginals: dict[tuple[int, int], int] = {}

        def rows(number: int, tables: dict[int, int]) -> tuple[int, ...]:
            literals = conjunctions[number]
            return tuple([marginals.setdefault((tables.get(v, v), value), len(marginals)) for v, value in literals])

        defaults = [rows(number, {}) for number in range(len(conjunctions))]
        entries: list[list[tuple[int, tuple[int, ...]]]] = []
        for action in self.actions:
            own = simulator.overrides_of(action)
            tables = dict(zip(simulator.table_factors[own].tolist(), own.tolist(), strict=True))
            touched = sorted({number for variable in tables for number in mentions.get(variable, ())})
            entries.append([(number, rows(number, tables)) for number in touched])
        terms = {term: place for place, term in enumerate(sorted({term for own in entries for term in own}))}

        self.entry_starts = starts_of([len(own) for own in entries])
        self.entry_terms = np.array([terms[term] for own in entries for term in own], dtype=np.int64)
        self.term_conjunctions = np.array([number for number, _ in terms], dtype=np.int64)
        self.term_factors, self.default_factors = [factors for _, factors in terms], defaults
        self.marginal_tables, self.marginal_values = np.array(list(marginals), dtype=np.int64).reshape(-1, 2).T
        self._marginals = simulator.index.select(self.marginal_tables, self.marginal_values)
        self._rewards = simulator.index.select(np.arange(simulator.n_variables, simulator.n_factors))
        self._default_products, self._term_products = Products(defaults), Products(self.term_factors)
        self.height = len(conjunctions) + len(terms) + len(self.actions)
        """The numbers in an expansion, for each state."""

    def expand(self, states: Ints, *, check: bool = False, out: Floats | None = None) -> Expansion:
        """`states` has shape (variables, n). With `check`, a state without a legal action is an error.

        `out` is room for n · `height` numbers.
        """
        simulator, states = self.simulator, np.ascontiguousarray(states)
        marginals = simulator.values.take(self._marginals.cells(states))
        room = np.empty((self.height, states.shape[1])) if out is None else out.reshape(self.height, -1)
        first, last = len(self.default_factors), self.height - len(self.actions)
        expected, changes, gains = room[:first], room[first:last], room[last:]
        self._default_products(marginals, expected)
        self._term_products(marginals, changes)
        changes -= expected.take(self.term_conjunctions, axis=0)
        gains[:], ended = simulator.reward_gains(states), simulator.terminal(states)
        if simulator.has_preconditions:
            legal = simulator.legal(states, check=check)[self.actions]
            gains[~legal] = -np.inf
            ended |= ~legal.any(axis=0)
        reward = simulator.values.take(self._rewards.cells(states)).sum(axis=0)
        return Expansion(reward, gains, expected, changes, np.flatnonzero(ended))

    def weigh(self, coefficients: Floats) -> tuple[Floats, csr_array]:
        """The discounted coefficients, and the same spread over a sparse (choices, terms) matrix."""
        discounted = self.model.discount * coefficients
        parts = discounted[self.term_conjunctions[self.entry_terms]], self.entry_terms, self.entry_starts
        return discounted, csr_array(parts, shape=(len(self.actions), len(self.term_conjunctions)))

    def q(self, expansion: Expansion, weighed: tuple[Floats, csr_array]) -> Floats:
        """Shape (choices, n)."""
        q = weighed[1] @ expansion.changes
        q += expansion.gains
        q += expansion.reward + weighed[0] @ expansion.expected
        q[:, expansion.ended] = 0
        return q

    def best_q(self, expansion: Expansion, weighed: tuple[Floats, csr_array]) -> Floats:
        """The maximum of `q` over the choices, in fewer passes."""
        gains = weighed[1] @ expansion.changes
        gains += expansion.gains
        best = gains.max(axis=0) + expansion.reward + weighed[0] @ expansion.expected
        best[expansion.ended] = 0
        return best

    def blocks(self, n_states: int) -> list[slice]:
        return column_blocks(n_states, self.height)

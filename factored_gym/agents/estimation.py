"""Estimates a model's tables from transitions, when only its structure is known."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy import sparse

from factored_gym.model import FactoredMDP, Override, Reward, Terminal, Transition, model_of
from factored_gym.model.factors import Factor, Table
from factored_gym.model.network.table_index import TableIndex
from factored_gym.support.arrays import Floats, Ints, column_blocks, starts_of
from factored_gym.support.checks import check_number
from factored_gym.support.errors import InputError
from factored_gym.support.memory import require_memory


def fit_model(
    structure: Any,
    observations: Any,
    actions: Any,
    rewards: Any,
    next_observations: Any,
    terminated: Any = None,
    *,
    starts: Any = None,
    prior: float = 0.0,
) -> FactoredMDP:
    """A model with the scopes of `structure` and tables estimated from n transitions.

    Probabilities are frequencies; a row that was never seen is uniform. The scalar rewards are split into
    the local terms by least squares, which determines their sum but not each term.

    Args:
        structure: An env or a model. Only its names, scopes, objective and preconditions are read, and
            which actions share a table. Its start is kept unless `starts` is given.
        observations: Shape (n, variables).
        actions: Shape (n,).
        rewards: Shape (n,).
        next_observations: Shape (n, variables).
        terminated: Shape (n,); needed if the structure has terminal conditions.
        starts: First observations of episodes, shape (m, variables).
        prior: A count added to every cell of the transition tables.
    """
    experience = Experience(model_of(structure))
    experience.add(observations, actions, rewards, next_observations, terminated)
    if starts is not None:
        experience.add_starts(starts)
    return experience.model(check_number("prior", prior, 0))


class Experience:
    """Sufficient statistics of transitions. Of the structure's transitions and rewards it reads only the shapes."""

    def __init__(self, structure: FactoredMDP) -> None:
        self._structure, network = structure, structure.network
        self._shapes = [table.values.shape for table in network.tables]
        self._offsets = starts_of([table.values.size for table in network.tables])
        require_memory(24 * int(self._offsets[-1]), "counting transitions")
        # The simulator stores equal tables once. Counting them together would use what the agent cannot know.
        unshared = [Table(table.scope, np.empty(table.values.shape, dtype=bool)) for table in network.tables]
        self._index = TableIndex.flatten(unshared, structure.n_variables)[0]
        self._counts = np.zeros(self._offsets[-1])
        self._gram, self._reward_sums = (
            sparse.csr_array((len(self._counts),) * 2),
            np.zeros(len(self._counts)),
        )
        self._went_on = [np.zeros(table.values.shape, dtype=bool) for table in structure.factors.terminals]
        self._last_states = np.zeros((structure.n_variables, 0), dtype=np.int64)
        self._start_counts = [np.zeros(size) for size in structure.sizes]
        self._reward_range = np.inf, -np.inf

    def add(
        self, observations: Any, actions: Any, rewards: Any, next_observations: Any, terminated: Any = None
    ) -> None:
        model = self._structure
        states, following = (
            np.atleast_2d(model.spaces.check_observations(own)).T for own in (observations, next_observations)
        )
        n = states.shape[1]
        taken, earned = model.spaces.check_actions(actions, n), _numbers("rewards", rewards)
        if terminated is None and model.terminals:
            raise InputError("the structure has terminal conditions, so terminated is needed")
        ended = np.zeros(n, dtype=bool) if terminated is None else _numbers("terminated", terminated) != 0
        if not n or following.shape != states.shape or not earned.shape == ended.shape == (n,):
            raise InputError(
                f"expected the same number of observations ({n}), next observations ({following.shape[1]}), "
                f"rewards ({earned.size}) and terminated flags ({ended.size}), and at least one"
            )
        if not np.isfinite(earned).all():
            raise InputError(f"reward {np.argmin(np.isfinite(earned))} is not a finite number")
        taken = model.network.replace_illegal(states, taken)
        # An episode that starts in a terminal state ends on the spot, and shows nothing of the tables.
        is_live = ~(ended & (states == following).all(axis=0) & bool(model.terminals))
        for action in np.unique(taken):
            index, columns = (
                self._index.select(model.network.tables_of(action)),
                np.flatnonzero((taken == action) & is_live),
            )
            for block in column_blocks(len(columns), len(index), 1 << 22):
                own = columns[block]
                self._count(index.cells(states[:, own]), following[:, own], earned[own])
        ordinary = np.hstack([states[:, is_live], following[:, ~ended]])
        for table, went_on in zip(model.factors.terminals, self._went_on, strict=True):
            went_on.flat[_cells(table, ordinary)] = True
        if model.terminals:
            self._last_states = np.unique(np.hstack([self._last_states, following[:, ended]]), axis=1)
        self._reward_range = min(self._reward_range[0], earned.min()), max(self._reward_range[1], earned.max())

    def add_starts(self, starts: Any) -> None:
        for counts, values in zip(
            self._start_counts, np.atleast_2d(self._structure.spaces.check_observations(starts)).T, strict=True
        ):
            counts += np.bincount(values, minlength=len(counts))

    def model(self, prior: float = 0.0) -> FactoredMDP:
        from scipy.sparse.linalg import cg

        structure, n_variables = self._structure, self._structure.n_variables
        # Conjugate gradients from zero stay in the span of what was seen: unseen cells get no reward.
        rewards = cg(
            self._gram,
            self._reward_sums,
            rtol=1e-11,
            maxiter=5000,
            M=sparse.diags_array(1 / (self._gram.diagonal() + 1)),
        )[0]

        def frequencies(table: int) -> Floats:
            counts = self._table(self._counts, table) + prior
            counts += counts.sum(axis=-1, keepdims=True) == 0
            return counts / counts.sum(axis=-1, keepdims=True)

        transitions = self._factors(frequencies, range(n_variables))
        terms = self._factors(
            lambda table: self._table(rewards, table), range(n_variables, structure.network.n_factors)
        )
        start = {
            name: own / own.sum()
            for name, own in zip(structure.variables, self._start_counts, strict=True)
            if own.any()
        }
        return structure.replace(
            transitions=[Transition(name, *own) for name, own in zip(structure.variables, transitions, strict=True)],
            rewards=[Reward(*own) for own in terms],
            terminals=self._terminals(),
            start=start or structure.start,
            metadata=structure.metadata | {"estimated": True},
        )

    def ignorance(self, known_after: int) -> float:
        """How many rows' worth of visits are still missing."""
        return sum(float(self._unfamiliarity(table, known_after).sum()) for table in range(len(self._shapes)))

    def bonuses(self, known_after: int, sign: float = 1) -> list[Reward]:
        """Reward terms that pay for using a table row that was seen fewer than `known_after` times."""
        low, high = self._reward_range
        size = sign * (max(high - low, -low) or high or 1.0)
        terms = self._factors(
            lambda table: size * self._unfamiliarity(table, known_after),
            range(self._structure.network.n_factors),
        )
        return [
            Reward(scope, table, overrides)
            for scope, table, overrides in terms
            if table.any() or any(own.table.any() for own in overrides.values())
        ]

    def _terminals(self) -> list[Terminal]:
        """An ending is put down to every condition that could have caused it, unless one is known to have."""
        structure = self._structure
        cells = [_cells(table, self._last_states) for table in structure.factors.terminals]
        suspects = np.array([~went_on.flat[own] for went_on, own in zip(self._went_on, cells, strict=True)])
        tables = [np.zeros_like(went_on) for went_on in self._went_on]
        for table, own, suspect in zip(tables, cells, suspects, strict=True):
            table.flat[own[suspect & (suspects.sum(axis=0) == 1)]] = True
        is_explained = np.any([table.flat[own] for table, own in zip(tables, cells, strict=True)], axis=0)
        for table, own, suspect in zip(tables, cells, suspects, strict=True):
            table.flat[own[suspect & ~is_explained]] = True
        return [Terminal(own.scope, table) for own, table in zip(structure.terminals, tables, strict=True)]

    def _unfamiliarity(self, table: int, known_after: int) -> Floats:
        counts, network = self._table(self._counts, table), self._structure.network
        visits = counts.sum(axis=-1) if network.table_factors[table] < network.n_variables else counts
        return np.maximum(0, 1 - visits / known_after)

    def _count(self, cells: Ints, following: Ints, rewards: Floats) -> None:
        cells[: len(following)] += following
        self._counts += np.bincount(cells.ravel(), minlength=len(self._counts))
        paid = cells[len(following) :].T
        parts = np.ones(paid.size), paid.ravel(), paid.shape[1] * np.arange(len(paid) + 1)
        design = sparse.csr_array(parts, shape=(len(paid), len(self._counts)))
        self._gram = self._gram + design.T @ design
        self._reward_sums += design.T @ rewards

    def _table(self, flat: Floats, table: int) -> Floats:
        return flat[self._offsets[table] : self._offsets[table + 1]].reshape(self._shapes[table])

    def _factors(self, values_of: Callable[[int], Floats], numbers: range) -> list[tuple[Any, ...]]:
        """Scope, table and overrides of each factor, in the structure's shape."""
        model = self._structure
        factors: tuple[Factor, ...] = model.factors.transitions + model.factors.rewards
        first_case = len(factors) + starts_of([len(factor.cases) for factor in factors])
        return [
            (
                model.spaces.names_of(factors[k].default.scope),
                values_of(k),
                {
                    tuple(model.actions[action] for action in case.actions): Override(
                        model.spaces.names_of(case.table.scope), values_of(table)
                    )
                    for table, case in enumerate(factors[k].cases, first_case[k])
                },
            )
            for k in numbers
        ]


def _cells(table: Table, states: Ints) -> Ints:
    """Each state's place in the flattened table."""
    places = np.ravel_multi_index(tuple(states[list(table.scope)]), table.values.shape) if table.scope else 0
    return np.broadcast_to(places, states.shape[1:])


def _numbers(name: str, given: Any) -> Floats:
    try:
        return np.asarray(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a flat sequence of numbers: {error}") from None

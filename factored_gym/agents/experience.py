"""What a learner keeps of its transitions: a count for each cell of the model's tables."""

import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse
from scipy.sparse.linalg import cg

from factored_gym.agents.terminal_evidence import TerminalEvidence
from factored_gym.model import FactoredMDP, Observations, Override, Reward, Transition
from factored_gym.model.factors import Table
from factored_gym.model.network.known import Sums, Time
from factored_gym.model.network.table_index import TableIndex
from factored_gym.model.nodes import Name
from factored_gym.support.arrays import Bools, Floats, Ints, column_blocks, expand_runs, starts_of
from factored_gym.support.checks import listing
from factored_gym.support.errors import InputError, ModelWarning
from factored_gym.support.memory import require_memory

_BYTES_PER_CELL = 24  # a count, a sum of rewards, and the estimate
_CELLS_OF_A_BLOCK = 1 << 22  # looked up at once: 32 MiB
# Exact rewards come back to about ten digits, in far fewer iterations than these.
_REWARD_TOLERANCE, _REWARD_ITERATIONS = 1e-11, 5000


class _Declared(NamedTuple):
    """A factor in the words of `Transition` and `Reward`."""

    scope: tuple[Name, ...]
    table: Floats
    overrides: dict[Any, Override]


class Experience:
    """Sufficient statistics of transitions. Of the structure's transitions and rewards it reads only the shapes.

    Tables are numbered as in the network, and lie end to end in flat arrays. They may read whatever a transition
    shows: the state, the step, next values, and sums of those.
    """

    def __init__(self, structure: FactoredMDP) -> None:
        _check_observable(structure)
        self._structure, tables = structure, structure.network.tables
        self._shapes = [table.cells.shape for table in tables]
        self._offsets = starts_of([table.cells.size for table in tables])
        n_cells = int(self._offsets[-1])
        require_memory(_BYTES_PER_CELL * n_cells, "counting transitions")
        # The simulator stores equal tables once. Counting them together would use what the agent cannot know.
        unshared = [Table(table.scope, np.empty(table.cells.shape, dtype=bool)) for table in tables]
        self._index = TableIndex.flatten(unshared)[0]
        nodes = structure.network.nodes
        self._later_sums = [Sums({node: nodes.sums[node]}) for node in sorted(nodes.random(nodes.sums))]
        self._counts = np.zeros(n_cells)
        is_reward = structure.network.table_factors >= structure.n_variables
        self._reward_cells = expand_runs(self._offsets, np.flatnonzero(is_reward))[1]
        # The normal equations of the least squares that splits rewards among those cells.
        self._gram = sparse.csr_array((len(self._reward_cells),) * 2)
        self._reward_sums = np.zeros(len(self._reward_cells))
        self._endings = TerminalEvidence(structure)
        self._start_counts = [np.zeros(size) for size in structure.sizes]
        self._reward_range = np.inf, -np.inf

    def add(
        self,
        observations: Observations,
        actions: ArrayLike,
        rewards: ArrayLike,
        next_observations: Observations,
        terminated: ArrayLike | None = None,
        t: ArrayLike | None = None,
    ) -> None:
        """Check and count transitions, given as for `fit_model`."""
        model = self._structure
        states, following = model.spaces.as_states(observations), model.spaces.as_states(next_observations)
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
        times = _check_times(model, t, n)
        taken, frame = model.network.replace_illegal(states, taken, times), self._frame(states, times, following)
        is_live = self._endings.add(states, following, earned, ended, times)
        for action in np.unique(taken):
            index = self._index.select(model.network.tables_of(action))
            steps = np.flatnonzero((taken == action) & is_live)
            for block in column_blocks(len(steps), len(index), _CELLS_OF_A_BLOCK):
                chosen = steps[block]
                self._count(index.cells(frame[:, chosen]), following[:, chosen], earned[chosen])
        self._reward_range = min(self._reward_range[0], earned.min()), max(self._reward_range[1], earned.max())

    def add_starts(self, starts: Observations) -> None:
        """Count first observations of episodes."""
        for counts, values in zip(self._start_counts, self._structure.spaces.as_states(starts), strict=True):
            counts += np.bincount(values, minlength=len(counts))

    def model(
        self, prior: float = 0.0, extra_rewards: Sequence[Reward] = (), *, unseen_stay: bool = False, **changes: Any
    ) -> FactoredMDP:
        """The estimate, with `prior` added to each count. `changes` are as for `FactoredMDP.replace`.

        A row that was never seen is uniform. With `unseen_stay`, a variable that is its own parent keeps its value
        there instead, so that a sparse model's estimate is sparse too.
        """
        structure, network = self._structure, self._structure.network
        # Conjugate gradients from zero stay in the span of what was seen: unseen cells get no reward.
        scaling = sparse.diags_array(1 / (self._gram.diagonal() + 1))
        rewards = np.zeros(len(self._counts))
        rewards[self._reward_cells], _ = cg(
            self._gram, self._reward_sums, rtol=_REWARD_TOLERANCE, maxiter=_REWARD_ITERATIONS, M=scaling
        )

        def frequencies(table: int) -> Floats:
            counts = self._table(self._counts, table) + prior
            variable, parents = network.table_factors[table], network.tables[table].scope
            guess: Floats | float = 1.0
            if unseen_stay and variable in parents:
                size = structure.sizes[variable]
                guess = np.eye(size).reshape([size if parent == variable else 1 for parent in parents] + [size])
            counts += guess * (counts.sum(axis=-1, keepdims=True) == 0)
            return counts / counts.sum(axis=-1, keepdims=True)

        transitions = self._declare(frequencies, range(network.n_variables))
        terms = self._declare(lambda table: self._table(rewards, table), range(network.n_variables, network.n_factors))
        starts = zip(structure.variables, self._start_counts, strict=True)
        return replace_quietly(
            structure,
            transitions=[Transition(name, *rest) for name, rest in zip(structure.variables, transitions, strict=True)],
            rewards=[*(Reward(*term) for term in terms), *extra_rewards],
            terminals=self._endings.terminals(),
            start={name: counts / counts.sum() for name, counts in starts if counts.any()} or structure.start,
            metadata=structure.metadata | {"estimated": True},
            **changes,
        )

    def ignorance(self, known_after: int) -> float:
        """How many rows' worth of visits are still missing."""
        return sum(float(self._unfamiliarity(table, known_after).sum()) for table in range(len(self._shapes)))

    def bonuses(self, known_after: int, sign: float = 1) -> list[Reward]:
        """Reward terms that pay for using a table row that was seen fewer than `known_after` times."""
        low, high = self._reward_range
        size = sign * (max(high - low, -low) or high or 1.0)
        terms = self._declare(
            lambda table: size * self._unfamiliarity(table, known_after), range(self._structure.network.n_factors)
        )
        return [
            Reward(*term)
            for term in terms
            if term.table.any() or any(np.asarray(override.table).any() for override in term.overrides.values())
        ]

    def rows(self, state: Ints, t: int) -> Ints:
        """For each action and factor, a number that names the table row which a step from `state` would use.

        It is -1 where that depends on next values, and otherwise less than `n_cells`.
        """
        cells = self._index.cells(self._frame(state, t, state))
        return np.where(self._is_foreseen, cells, -1)[self._tables_by_action]

    @property
    def n_cells(self) -> int:
        """Those of all tables together."""
        return len(self._counts)

    @cached_property
    def _is_foreseen(self) -> Bools:
        network = self._structure.network
        return np.array([not network.nodes.random(table.scope) for table in network.tables])

    @cached_property
    def _tables_by_action(self) -> Ints:
        network = self._structure.network
        require_memory(8 * network.n_actions * network.n_factors, "the rows of every action")
        return np.array([network.tables_of(action) for action in range(network.n_actions)])

    def _frame(self, states: Ints, t: Time, following: Ints) -> Ints:
        """The position of every node, shape (nodes, ...)."""
        network = self._structure.network
        frame = np.zeros((network.nodes.action, *states.shape[1:]), dtype=np.int64)
        frame[: network.nodes.n_known] = network.known(states, t)
        frame[network.nodes.first_next :] = following
        for sums in self._later_sums:
            sums.fill(frame)
        return frame

    def _unfamiliarity(self, table: int, known_after: int) -> Floats:
        counts, network = self._table(self._counts, table), self._structure.network
        visits = counts.sum(axis=-1) if network.table_factors[table] < network.n_variables else counts
        return np.maximum(0, 1 - visits / known_after)

    def _count(self, cells: Ints, following: Ints, rewards: Floats) -> None:
        cells[: len(following)] += following
        np.add.at(self._counts, cells.ravel(), 1.0)
        paid = np.searchsorted(self._reward_cells, cells[len(following) :].T)
        parts = np.ones(paid.size), paid.ravel(), paid.shape[1] * np.arange(len(paid) + 1)
        design = sparse.csr_array(parts, shape=(len(paid), len(self._reward_cells)))
        self._gram = self._gram + design.T @ design
        self._reward_sums += design.T @ rewards

    def _table(self, flat: Floats, table: int) -> Floats:
        return flat[self._offsets[table] : self._offsets[table + 1]].reshape(self._shapes[table])

    def _declare(self, values_of: Callable[[int], Floats], numbers: range) -> list[_Declared]:
        """These factors in the structure's shape, with the values that `values_of` gives for each table's number."""
        model, names_of = self._structure, self._structure.factors.nodes.names_of
        factors = model.factors.transitions + model.factors.rewards
        first_case = len(factors) + starts_of([len(factor.cases) for factor in factors])
        declared = []
        for number in numbers:
            overrides = {
                tuple(model.actions[action] for action in case.actions): Override(
                    names_of(case.table.scope), values_of(table)
                )
                for table, case in enumerate(factors[number].cases, first_case[number])
            }
            declared.append(_Declared(names_of(factors[number].default.scope), values_of(number), overrides))
        return declared


def replace_quietly(model: FactoredMDP, **changes: Any) -> FactoredMDP:
    """`model.replace` without its advice, which is for people: a bonus on a terminal state is nobody's mistake."""
    with warnings.catch_warnings(action="ignore", category=ModelWarning):
        return model.replace(**changes)


def _check_observable(structure: FactoredMDP) -> None:
    if structure.spaces.is_joint:
        raise InputError(
            "tables are estimated only for plain actions, but the model has action variables; use a model-free learner"
        )
    nodes = structure.factors.nodes
    if hidden := [nodes.name(nodes.n_known + number) for number in range(len(structure.factors.intermediates))]:
        raise InputError(
            f"tables are estimated by counting, but no transition shows the intermediate {listing(hidden)}. Make it a "
            "state variable, whose next value the others read; or use a model-free learner"
        )


def _check_times(structure: FactoredMDP, t: ArrayLike | None, n: int) -> Ints | None:
    """Each transition's step, if the structure reads it."""
    if not structure.network.reads_step:
        return None
    if t is None:
        raise InputError("the structure reads fg.STEP, so t is needed: each transition's step in its episode, from 0")
    times = _numbers("t", t)
    if times.shape != (n,) or not np.isin(times, np.arange(structure.horizon or 0)).all():
        raise InputError(f"t must be {n} whole numbers, each at least 0 and below the horizon of {structure.horizon}")
    return times.astype(np.int64)


def _numbers(name: str, given: ArrayLike) -> Floats:
    try:
        return np.asarray(given, dtype=float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a flat sequence of numbers: {error}") from None

"""The linear program over occupancies: how often, in expectation, each action is taken in each state (Altman, 1999)."""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import sparse

from factored_gym.model import FactoredMDP
from factored_gym.model.expectation import Outcomes
from factored_gym.model.limits import Inequality
from factored_gym.model.pricing import paying_only, priced
from factored_gym.planners.requirements.results import impossible, level_of
from factored_gym.planners.sampling.reachable import reachable_graph
from factored_gym.planners.values import TabularValue
from factored_gym.support.arrays import Floats, Ints
from factored_gym.support.deadline import OutOfTimeError, current_deadline
from factored_gym.support.errors import ModelError, PlanningError
from factored_gym.support.memory import require_memory
from factored_gym.support.threads import interruptibly

_TIME_IS_UP, _INFEASIBLE = 1, 2  # linprog's statuses
_TOLERANCE = 1e-9  # of the solver, whose default would show in a service level's sixth digit
_BYTES_PER_ENTRY = 300  # of the program's matrix, in all of SciPy's and the solver's copies


class Solution(NamedTuple):
    """The occupancy of each move, the return, and each limit's multiplier."""

    occupancies: Floats
    value: float
    multipliers: Floats


class Program:
    """Its variables are the *moves*: a legal action in a reachable state, and with a horizon at a step.

    Args:
        model: With requirements.
        values: Optimal without them. Moves that risk a state which is worth -inf are left out.

    Attributes:
        states: The reachable ones, shape (variables, n).
        steps: Of each move; `places` has its state's place among those, and `actions` its action.
    """

    def __init__(self, model: FactoredMDP, values: TabularValue) -> None:
        self._model = model
        # Actions that differ only in a measure must stay apart.
        whole = priced(model, dict.fromkeys(model.measure_names, 0.0))
        graph = reachable_graph(whole)
        self.states = states = graph.states.astype(np.int64)
        n, horizon = states.shape[1], model.horizon
        moves, arrivals, rewards = [], [], []
        for t in range(horizon or 1):
            own = whole.network.step_class(t)
            is_last = t + 1 == horizon
            is_doomed = np.zeros(n) if is_last else values.values(states, t + 1 if horizon else 0) == -np.inf
            is_safe = (graph.distributions @ is_doomed.astype(float))[graph.rows[own]] == 0
            choices, places = np.nonzero((graph.rewards[own] > -np.inf) & is_safe & ~model.network.is_final(states, t))
            moves.append([np.full(len(places), t), places, whole.network.choices[choices]])
            rewards.append(graph.rewards[own][choices, places])
            arrivals.append(graph.distributions[graph.rows[own][choices, places] * (not is_last)])
            require_memory(_BYTES_PER_ENTRY * (t + 1) * (arrivals[-1].nnz + len(places)), "the linear program")
        self.steps, self.places, self.actions = np.hstack(moves)
        if not len(self.steps):
            raise ModelError("every start state is terminal, so nothing is counted, and no requirement has a meaning")
        weights = model.discount**self.steps
        self._rewards = weights * np.concatenate(rewards)
        self._counts = {name: weights * self._expected(paying_only(model, name)) for name in _measures_in(model)}
        self._leaving, self._arriving, self._start = self._flows(arrivals)

    def solve(self, limits: Sequence[Inequality], *, is_multichain: bool = False) -> Solution:
        """The best occupancies within the limits. Raises PlanningError, with the best level, if there are none.

        Under the average criterion, only `is_multichain` asks how much of each closed class the start can reach.
        Its `occupancies` are followed by those of the way there.
        """
        solution = self._maximise(self._rewards, limits, is_multichain)
        if solution is not None:
            return solution
        for number, limit in enumerate(limits):
            if self._maximise(self._rewards, limits[: number + 1], is_multichain) is None:
                best = self._best_level(limit, limits[:number], is_multichain)
                raise impossible(limit, best, limits[:number])
        raise AssertionError("the last program is the first one again")

    def _best_level(self, limit: Inequality, others: Sequence[Inequality], is_multichain: bool) -> float:
        """A ratio takes a few programs, each with the last one's level as its bound (Dinkelbach, 1967)."""
        best = limit.sign * np.inf
        while True:
            solution = self._maximise(-limit.usage(self._counts), others, is_multichain)
            assert solution is not None
            occupancies = solution.occupancies[: len(self.steps)]
            level = level_of(limit.requirement, {k: float(each @ occupancies) for k, each in self._counts.items()})
            if not limit.sign * (best - level) > _TOLERANCE * abs(level):
                return level + 0.0
            best, limit = level, limit._replace(bound=level)

    def _maximise(self, gains: Floats, limits: Sequence[Inequality], is_multichain: bool) -> Solution | None:
        from scipy.optimize import linprog  # slow to import

        usages = np.reshape([limit.usage(self._counts) for limit in limits], (len(limits), len(gains)))
        # The solver's tolerances are absolute, so the gains and each limit are brought to the order of 1.
        unit = float(np.median(np.abs(gains[gains != 0]))) if gains.any() else 1.0
        units = np.where(usages.any(axis=1), np.abs(usages).max(axis=1, initial=0), 1)
        balance, supply = self._balance(is_multichain)
        padding = (0, balance.shape[1] - len(gains))
        options = {"primal_feasibility_tolerance": _TOLERANCE, "dual_feasibility_tolerance": _TOLERANCE}
        problem = {
            "c": np.pad(-gains / unit, padding),
            "A_ub": np.pad(usages / units[:, None], [(0, 0), padding]),
            "b_ub": np.array([limit.allowance for limit in limits]) / units,
            "A_eq": balance,
            "b_eq": supply,
            "options": options | {"time_limit": max(current_deadline().left, 0.0)},
        }
        # The interior-point method is far quicker here. Its crossover ends at a vertex, where few states toss a coin.
        for method in ("highs-ipm", "highs-ds"):
            result = interruptibly(partial(linprog, **problem, method=method))
            if result.status in (0, _TIME_IS_UP, _INFEASIBLE):
                break
        if result.status == _TIME_IS_UP:
            raise OutOfTimeError
        if result.status == _INFEASIBLE and limits:
            return None
        if result.status != 0:
            raise PlanningError(f"the linear program for the requirements could not be solved: {result.message}")
        return Solution(result.x, -result.fun * unit, np.maximum(-result.ineqlin.marginals, 0) * unit / units)

    def _balance(self, is_multichain: bool) -> tuple[sparse.csr_array, Floats]:
        """What leaves a state is what starts there or arrives there."""
        model = self._model
        net = self._leaving - (1 if model.horizon else model.discount) * self._arriving
        if model.criterion != "average":
            return net, self._start
        if is_multichain:  # Hordijk and Kallenberg, 1984
            balance = sparse.block_array([[net, None], [self._leaving, net]], format="csr")
            return balance, np.concatenate([np.zeros(len(self._start)), self._start])
        return sparse.vstack([net, np.ones((1, net.shape[1]))], format="csr"), np.append(np.zeros(len(self._start)), 1)

    def _flows(self, arrivals: list[sparse.csr_array]) -> tuple[sparse.csr_array, sparse.csr_array, Floats]:
        """For each state and step that has moves: which leave it, the chance that each arrives, and that of a start."""
        n, n_moves = self.states.shape[1], len(self.steps)
        n_rows = n * len(arrivals)
        owners: Ints = self.steps * n + self.places
        leaving = sparse.csr_array((np.ones(n_moves), (owners, np.arange(n_moves))), shape=(n_rows, n_moves))
        following = sparse.vstack(arrivals, format="coo")
        targets = following.col + (n * (self.steps[following.row] + 1) if self._model.horizon else 0)
        arriving = sparse.csr_array((following.data, (targets, following.row)), shape=(n_rows, n_moves))
        starts, chances = Outcomes(self._model.network).starts()
        listing = TabularValue(self._model, self.states, np.zeros(n), np.zeros(n, dtype=np.int64))
        kept = np.unique(owners)
        start = np.zeros(n_rows)
        start[listing.places(starts)] = chances
        return leaving[kept], arriving[kept], start[kept]

    def _expected(self, paying: FactoredMDP) -> Floats:
        parts = (
            paying.network.expected_rewards(self.states[:, self.places[at]], self.actions[at], t)
            for t in range(paying.horizon or 1)
            if (at := self.steps == t).any()
        )
        return np.concatenate([np.zeros(0), *parts])


def _measures_in(model: FactoredMDP) -> set[str]:
    return {name for each in model.requirements for name in (each.measure, each.per) if name is not None}

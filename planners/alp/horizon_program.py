"""An upper bound on the optimal value at the start, for a model with a horizon.

If  max_{x, a} Q_t(x, a) - V_t(x) ≤ g_t  at every step, with V_T = 0, then  V* ≤ V_0 + Σ_t γ^t g_t.  The weights are
linear in t between a few *knots*, which crowd towards the end, where values change fastest. The constraints are convex
in the weights, so what holds at a stretch's first and last step holds between them: a few steps stand for all.
"""

import itertools

import numpy as np
from scipy import sparse

from factored_gym.planners.alp.program import Program
from factored_gym.planners.alp.solver import minimise
from factored_gym.planners.elimination.bucket_tree import TooWideError
from factored_gym.planners.values.linear import Basis
from factored_gym.support.arrays import Floats

_FEWEST_STRETCHES = 3  # with fewer, a poorer basis gives the better bound
_MOST_STRETCHES = 12  # more gain next to nothing


class HorizonProgram:
    """LP variables: the weights at each knot but the last, then for each checked step its g_t and its program's own.

    `basis` is made of indicators. Raises TooWideError past `most_rows`.
    """

    def __init__(self, kind: type[Program], basis: Basis, most_rows: int) -> None:
        self._basis, self._model, programs = basis, basis.model, dict[int, Program]()
        assert self._model.horizon is not None
        self._horizon, classes = self._model.horizon, self._model.network.step_class
        changes = (
            {t for t in range(1, self._horizon) if classes(t) != classes(t - 1)}
            if self._model.network.reads_step
            else set()
        )
        fewest = len(self._checked(self._knots_for(_FEWEST_STRETCHES, changes)))
        try:
            for t in sorted({0, *map(classes, changes)}):
                programs[t] = kind.tightest(basis, most_rows // fewest, t)
        except TooWideError as error:
            raise TooWideError(f"{error}, for each of the {fewest} steps that it must check") from None
        for count in range(_MOST_STRETCHES, _FEWEST_STRETCHES - 1, -1):
            self._knots = self._knots_for(count, changes)
            self._steps = {t: programs[classes(t)] for t in self._checked(self._knots)}
            if sum(program.n_rows for program in self._steps.values()) <= most_rows:
                break

    def bound(self) -> float:
        """The least that the program allows."""
        model, basis, steps = self._model, self._basis, self._steps
        # Each step's share in the knots' weights, and in the checked steps' g.
        at_knots = _interpolation(self._knots, self._horizon + 1)[:, :-1]
        shares = model.discount ** np.arange(self._horizon) @ _interpolation(list(steps), self._horizon)
        n_shared, n_cells = at_knots.shape[1] * len(basis), len(basis.conjunctions)
        mixing = sparse.eye_array(n_cells) if basis.functions is None else basis.mixing.T
        sizes = [1 + program.n_variables - program.n_weights for program in steps.values()]
        firsts = (n_shared + np.cumsum([0, *sizes])).tolist()
        maps, blocks, limits, inequalities = (
            [],
            [],
            [],
            {program: program.inequalities() for program in set(steps.values())},
        )
        for (t, program), first, size in zip(steps.items(), firsts, sizes, strict=False):
            # From this program's variables to the step's own. g_t joins the constant of V_t.
            weights = sparse.coo_array(sparse.kron(at_knots[[t + 1, t]], mixing))
            rows = np.r_[weights.row, n_cells, program.n_weights : program.n_variables]
            parts = np.r_[weights.data, np.ones(size)], (rows, np.r_[weights.col, first : first + size])
            maps.append(sparse.csr_array(parts, shape=(program.n_variables, firsts[-1])))
            blocks.append(inequalities[program][0] @ maps[-1])
            limits.append(inequalities[program][1])
        if model.network.has_terminals:  # an episode that has ended collects no later g, so none may be negative
            blocks.append(-sparse.eye_array(firsts[-1], format="csr")[firsts[:-1]])
            limits.append(np.zeros(len(steps)))
        costs = np.zeros(firsts[-1])
        costs[: len(basis)], costs[firsts[:-1]] = basis.means(list(model.start.values())), shares
        solution = minimise(model, costs, sparse.vstack(blocks, format="csr"), np.concatenate(limits), None)
        # The solver meets constraints only to its tolerance, and raising each g makes up for that.
        for program, mapping, first in zip(steps.values(), maps, firsts, strict=False):
            solution[first] = max(solution[first], 0) if model.network.has_terminals else solution[first]
            solution[first] += max(program.violation(*np.split(mapping @ solution, [program.n_weights])), 0)
        return float(costs @ solution)

    def _knots_for(self, count: int, changes: set[int]) -> list[int]:
        """Also where the model's tables change."""
        distances = np.geomspace(1, self._horizon, count + 1)[1:].round().astype(int)
        return sorted({self._horizon, *(self._horizon - distances).tolist(), *changes})

    @staticmethod
    def _checked(knots: list[int]) -> list[int]:
        return sorted({t for first, following in itertools.pairwise(knots) for t in (first, following - 1)})


def _interpolation(places: list[int], n_steps: int) -> Floats:
    """Shape (steps, places): linear between them."""
    return np.column_stack([np.interp(np.arange(n_steps), places, unit) for unit in np.eye(len(places))])

"""Variables that are drawn afresh in each step from odds that follow the step, such as the request that has just come.

Features of such a variable would have other expectations at every step. It needs none: the values are fitted to the
backup averaged over it, and so are those of the other variables just before it arrives.
"""

from functools import reduce

import numpy as np

from factored_gym.model import FactoredMDP
from factored_gym.model.enumeration import all_states, compact
from factored_gym.model.expectation import scope_of
from factored_gym.planners.fvi.auto.tuning import TUNING
from factored_gym.planners.fvi.backup import SampledBackup
from factored_gym.planners.linear import Basis, Samples
from factored_gym.support.arrays import Floats, Ints
from factored_gym.support.memory import require_memory


def arrivals_of(model: FactoredMDP) -> list[int]:
    """Those variables, if nothing else reads the step or their next values, and their combinations are few."""
    factors, nodes = model.factors, model.factors.nodes
    found = [v for v, factor in enumerate(factors.transitions) if not factor.cases and factor.scope == (nodes.step,)]
    others = [factor for v, factor in enumerate(factors.transitions) if v not in found]
    scopes = [factor.scope for factor in (*others, *factors.intermediates, *factors.rewards)]
    scopes += [table.scope for table in factors.terminals]
    scopes += [case.table.scope for case in factors.preconditions] + [rule.terms for rule in nodes.sums.values()]
    banned = {nodes.step, *(nodes.first_next + variable for variable in found)}
    is_alone = not factors.constraints and all(banned.isdisjoint(scope) for scope in scopes)
    return found if is_alone and nodes.n_cells(found) <= TUNING.most_arrivals else []


def without_arrivals(basis: Basis) -> Basis:
    """The features that read none of them. A table keeps all its features, since it is exact."""
    arrivals = set(arrivals_of(basis.model))
    if not arrivals or basis.is_table:
        return basis
    return Basis(basis.model, [cell for cell in basis.conjunctions if arrivals.isdisjoint(scope_of(cell))])


def averaged_by(basis: Basis) -> list[int]:
    """The arrivals, if the basis reads none of them."""
    arrivals = arrivals_of(basis.model)
    return arrivals if all(set(arrivals).isdisjoint(scope_of(cell)) for cell in basis.conjunctions) else []


def thinned(basis: Basis, samples: Samples) -> Samples:
    """A part of the sample that is affordable under every combination. Its states are in the order of their hashes."""
    n_combinations = basis.model.factors.nodes.n_cells(averaged_by(basis))
    most = max(TUNING.averaged_states // n_combinations, TUNING.least_samples_per_feature * len(basis) // 2)
    return samples if len(samples) <= most else Samples(samples.states[:, :most], samples.counts[:most])


class AveragedBackup:
    """Each sampled state's backup under every combination of the arrivals, weighted by its chance at that step."""

    def __init__(self, basis: Basis, states: Ints) -> None:
        self._model, self._arrivals = basis.model, averaged_by(basis)
        combinations, n = all_states(self._model.factors.nodes.shape(self._arrivals)), states.shape[1]
        require_memory(2 * combinations.shape[1] * states.size, "the sample under every arrival", "Lower n_samples.")
        copies = np.tile(compact(self._model.sizes, states), combinations.shape[1])
        copies[self._arrivals] = np.repeat(combinations, n, axis=1)
        self._backup, self._n = SampledBackup(basis, copies), n
        self.cost, self.n_expanded = self._backup.cost, self._backup.n_expanded

    def __call__(self, weights: Floats, t: int = 0) -> Floats:
        """Shape (n,)."""
        factors = self._model.factors
        rows = [factors.transitions[v].default.values[t - 1] if t else factors.start[v].values for v in self._arrivals]
        # Nothing else reads the step, so the expansion that was made for the last one serves all.
        backups = self._backup(weights, (self._model.horizon or 1) - 1)
        return reduce(np.kron, rows) @ backups.reshape(-1, self._n)

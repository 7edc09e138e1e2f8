"""Variables that are drawn afresh in each step, such as the request that has just come.

They need no features: the values are fitted to the backup averaged over them, and so are those of the other variables
just before they arrive. Where their odds follow the step, features of them would have other expectations at each.
"""

from collections.abc import Sequence
from functools import reduce
from typing import Any

import numpy as np

from factored_gym.model import FactoredMDP
from factored_gym.model.enumeration import all_states, compact
from factored_gym.model.expectation import scope_of
from factored_gym.planners.fvi.auto.tuning import TUNING
from factored_gym.planners.fvi.backup import SampledBackup
from factored_gym.planners.values.linear import Basis, Samples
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


def memoryless_variables(model: FactoredMDP) -> list[int]:
    """Those whose odds never change, if nothing reads their next values and their combinations are few."""
    factors, nodes = model.factors, model.factors.nodes
    scopes = [factor.scope for factor in (*factors.transitions, *factors.intermediates, *factors.rewards)]
    read = set().union(*scopes, *(rule.terms for rule in nodes.sums.values()))
    found = [v for v, factor in enumerate(factors.transitions) if not factor.cases and not factor.scope]
    found = [v for v in found if nodes.first_next + v not in read]
    is_plain = not factors.terminals and len(found) < model.n_variables
    return found if is_plain and nodes.n_cells(found) <= TUNING.most_arrivals else []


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


def thinned(basis: Basis, samples: Samples, averaged: Sequence[int], most_states: int) -> Samples:
    """A part of the sample that is affordable under every combination."""
    if not averaged:
        return samples
    n_combinations = basis.model.factors.nodes.n_cells(averaged)
    return samples.thinned(max(most_states // n_combinations, TUNING.least_samples_per_feature * len(basis) // 2))


def backup_for(
    basis: Basis, states: Ints, averaged: Sequence[int], action_refresh_threshold: float = 0.0, t: int | None = None
) -> "AveragedBackup | SampledBackup":
    """`t` is the first step that it will be asked for; by default the last."""
    return (
        AveragedBackup(basis, states, list(averaged), t)
        if averaged
        else SampledBackup(basis, states, action_refresh_threshold, t)
    )


class AveragedBackup:
    """Each sampled state's backup under every combination of the arrivals, weighted by its chance at that step."""

    def __init__(self, basis: Basis, states: Ints, arrivals: list[int], t: int | None) -> None:
        self._model, self._arrivals = basis.model, arrivals
        # If nothing else reads the step, the expansion that is made for one serves all.
        self._one_step = 0 if any(basis.model.factors.transitions[v].scope for v in arrivals) else None
        combinations, n = all_states(self._model.factors.nodes.shape(self._arrivals)), states.shape[1]
        require_memory(2 * combinations.shape[1] * states.size, "the sample under every arrival", "Lower n_samples.")
        copies = np.tile(compact(self._model.sizes, states), combinations.shape[1])
        copies[self._arrivals] = np.repeat(combinations, n, axis=1)
        self._backup, self._n = SampledBackup(basis, copies, t=t if self._one_step is None else 0), n
        self.cost = self._backup.cost

    @property
    def n_expanded(self) -> int:
        """As `SampledBackup.n_expanded`."""
        return self._backup.n_expanded

    def __call__(self, weights: Floats, t: int = 0) -> Floats:
        """Shape (n,)."""
        backups = self._backup(weights, t if self._one_step is None else self._one_step)
        rows: list[Any] = [self._odds(variable, t) for variable in self._arrivals]
        return reduce(np.kron, rows) @ backups.reshape(-1, self._n)

    def _odds(self, variable: int, t: int) -> Floats:
        factors = self._model.factors
        if self._model.horizon and not t:
            return factors.start[variable].values
        table = factors.transitions[variable].default
        return table.values[t - 1] if table.scope else table.values

"""Features that are the optimal values of parts of the model.

A reward term may depend, however far one looks back, on only a few variables: one passenger and the taxi. Those make
a small problem of their own. Its values slope towards a distant reward, which no local feature of the state does.
"""

import warnings
from collections import defaultdict
from contextlib import suppress
from typing import Any

import numpy as np

from factored_gym.model import FactoredMDP
from factored_gym.model.expectation import FeatureTable
from factored_gym.model.nodes import Scope
from factored_gym.planners.exact import solve_within
from factored_gym.planners.fvi.auto.tuning import TUNING
from factored_gym.support.errors import InputError, ModelWarning


def parts_of(model: FactoredMDP) -> dict[Scope, list[int]]:
    """For each small set of nodes that nothing outside it affects, the reward terms that read it."""
    factors, nodes = model.factors, model.factors.nodes
    if model.spaces.is_joint or nodes.step is not None:
        return {}
    parts = defaultdict(list)
    for number, factor in enumerate(factors.rewards):
        found, waiting, n_cells = set(factor.scope), list(factor.scope), 1
        while waiting and n_cells <= TUNING.largest_part:
            node = waiting.pop()
            n_cells *= nodes.sizes[node] if node < nodes.n_variables else 1
            causes = {nodes.first_next + node} if node < nodes.n_variables else set(factors.parents(node))
            causes |= {node - nodes.first_next} if node >= nodes.first_next else set()
            waiting += causes - found
            found |= causes
        if n_cells <= TUNING.largest_part and 1 < sum(node < nodes.n_variables for node in found) < nodes.n_variables:
            parts[tuple(sorted(found))].append(number)
    return dict(parts) if len(parts) <= TUNING.most_parts else {}


def solved_parts(model: FactoredMDP, parts: dict[Scope, list[int]], discounts: list[float]) -> list[FeatureTable]:
    """For each part that is cheap to solve, its optimal values at each discount."""
    feature_tables = []
    for members, terms in parts.items():
        scope, plans = tuple(node for node in members if node < model.n_variables), []
        with suppress(InputError), warnings.catch_warnings(action="ignore", category=ModelWarning):
            for discount in discounts:
                alone = model.replace(**_arguments(model, members, terms), discount=discount, horizon=None)
                plans.append(solve_within(alone, TUNING.part_work, may_restrict=False))
        if len(plans) == len(discounts) and all(plans):
            table = np.stack([plan.weights.reshape(plan.model.sizes) for plan in plans if plan], axis=-1)
            names = ", ".join(model.spaces.names_of(scope))
            feature_tables.append(
                FeatureTable(scope, table, tuple(f"value of ({names}) at {each:g}" for each in discounts))
            )
    return feature_tables


def _arguments(model: FactoredMDP, members: Scope, terms: list[int]) -> dict[str, Any]:
    """What reads other variables is left out: the part may then do more than the whole can."""
    nodes, factors = model.factors.nodes, model.factors
    names, inside = set(nodes.names_of(members)), set(members).issuperset
    rules = zip(model.preconditions, factors.preconditions, strict=True)
    return {
        "variables": {name: values for name, values in model.variables.items() if name in names},
        "transitions": [part for part in model.packed_transitions if part.variable in names],
        "intermediates": [part for part in model.packed_intermediates if part.name in names],
        "rewards": [model.rewards[number] for number in terms],
        "preconditions": [rule for rule, case in rules if inside(case.table.scope)],
        "start": {name: odds for name, odds in model.start.items() if name in names},
        "terminals": [],
        "checks": [],
        "measures": [],
        "requirements": [],
    }

"""Carries a value function to another model, by writing it in features that both models have."""

import numpy as np

from factored_gym.model import FactoredMDP
from factored_gym.planners.linear import LinearValue
from factored_gym.planners.roles.colours import Roles
from factored_gym.planners.roles.contrasts import ContrastRegression, Contrasts
from factored_gym.planners.roles.tying import tied_basis, widest_reach
from factored_gym.planners.tabular_value import TabularValue
from factored_gym.support.arrays import Floats, Ints
from factored_gym.support.errors import InputError

_STATES = 8000  # of the plan's own model, at which its values are read: about 25 for each shared weight
_CONJUNCTIONS = 45_000  # of the new plan. A decision then takes about a millisecond
import os

_REACH = int(os.environ.get("R", 3))
_DEPTH = int(os.environ.get("D", 3))


def carried_over(function: LinearValue | TabularValue, model: FactoredMDP) -> LinearValue:
    """The values for `model`. Raises InputError if one of its variables has a role that the function's model lacks."""
    known, roles = Roles(function.model), Roles(model)
    _require_known_roles(known, roles)
    reach = min(widest_reach(each, _CONJUNCTIONS, _REACH) for each in (known, roles))
    keys = [key for key in tied_basis(known, reach).keys if key[0] <= _DEPTH]
    target = tied_basis(roles, reach, only=set(keys))
    source = tied_basis(known, reach, only=set(target.keys))
    random, sizes = np.random.default_rng(0), np.array(function.model.sizes)[:, None]
    states = Contrasts.around(source, random.integers(sizes, size=(len(sizes), _STATES // 2)), _STATES, random)
    steps = _steps_to_read(function.model, model)
    values = {t: _values(function, states.states, t) for t in set(steps)}
    regression = ContrastRegression(source, states)
    places = {key: place for place, key in enumerate(source.keys)}
    fitted = {t: regression(each)[[places[key] for key in target.keys]] for t, each in values.items()}
    return target.untied(np.array([fitted[t] for t in steps]) if model.horizon else fitted[0])


def _steps_to_read(source: FactoredMDP, target: FactoredMDP) -> list[int]:
    """For each step of the target, the source's with as many steps left, or its first."""
    if target.horizon is None or source.horizon is None:
        return [0] * (target.horizon or 1)
    return [max(source.horizon - target.horizon + t, 0) for t in range(target.horizon)]


def _values(function: LinearValue | TabularValue, states: Ints, t: int) -> Floats:
    if isinstance(function, TabularValue) and (function.listed is not None or np.isinf(function.weights).any()):
        raise InputError(
            "this plan's table has no value for some states, so it cannot be carried to another model. "
            "Plan with FVI(exact=False), or with Exact(reachable=False) and a discount"
        )
    return function.values(states, t)


def _require_known_roles(known: Roles, roles: Roles) -> None:
    kinds = set(known.kinds)
    names, values = roles.model.variable_names, list(roles.model.variables.values())
    for v, kind in enumerate(roles.kinds):
        if kind not in kinds:
            has_values = values[v] in known.model.variables.values()
            what = "its values, transition, rewards and conditions" if has_values else "its values"
            raise InputError(
                f"the plan cannot be carried to this model: no variable of the plan's model plays the role of "
                f"{names[v]!r}, for none has {what}. Plan for a small model that has such a variable"
            )

"""Carries a value function to another model, by writing it in shared features that both models have."""

import numpy as np

from factored_gym.model import FactoredMDP
from factored_gym.planners.lookahead.action_search import ActionSlots
from factored_gym.planners.symmetry.colours import Roles
from factored_gym.planners.symmetry.contrasts import ContrastRegression, Contrasts
from factored_gym.planners.symmetry.tying import MOST_CONJUNCTIONS, tied_basis, widest_reach
from factored_gym.planners.values import ValueFunction
from factored_gym.planners.values.linear import LinearValue
from factored_gym.planners.values.network import Inputs, NetworkValue
from factored_gym.planners.values.table import TabularValue
from factored_gym.support.arrays import Floats, Ints
from factored_gym.support.errors import InputError

_STATES = 8000  # of the plan's own model, at which its values are read: about 25 for each shared weight
_DEPTH = 3  # finer roles leave a small model no ordinary variables, which are what a large one mostly has
_MOST_KINDS = 1000  # of features. Where triples would bring more, so many states could not tell them apart


def carried_over(function: ValueFunction, model: FactoredMDP) -> tuple[LinearValue, LinearValue]:
    """The values for `model`, and the same weights on the function's own model.

    Raises InputError if a variable has a role that the function's model lacks.
    """
    known, roles = Roles(function.model), Roles(model)
    _require_known_roles(known, roles)
    is_same = _has_same_variables(function, model) and (known.colours, known.links) == (roles.colours, roles.links)
    if is_same and isinstance(function, LinearValue):
        return _moved(function, model), function
    reach = min(widest_reach(each, MOST_CONJUNCTIONS) for each in (known, roles))
    offered = tied_basis(known, reach)
    if offered.n_kinds > _MOST_KINDS:
        reach = 2
        offered = tied_basis(known, reach)
    target = tied_basis(roles, reach, only={key for key in offered.keys if key[0] <= _DEPTH})
    source = tied_basis(known, reach, only=set(target.keys))
    random = np.random.default_rng(0)
    sizes = np.array(function.model.sizes)[:, None]
    uniform = random.integers(sizes, size=(len(sizes), _STATES // 2), dtype=np.min_scalar_type(sizes.max()))
    pairs = Contrasts.around(known, source.depth, uniform, _STATES, random)
    regression = ContrastRegression(source, pairs)
    steps = range(function.model.horizon or 1)
    weights = np.array([regression(_values(function, pairs.states, t)) for t in steps])
    places = list(map({key: place for place, key in enumerate(source.keys)}.__getitem__, target.keys))
    carried = weights[_steps_to_read(function.model, model)][:, places]
    at_home = source.untied(weights if function.model.horizon else weights[0])
    return target.untied(carried if model.horizon else carried[0]), at_home


def starting_values(function: ValueFunction, model: FactoredMDP) -> LinearValue:
    """The values from which a fit on `model` starts.

    They are as from `carried_over`; but a model with the same variables may have any tables, since a fit follows.
    """
    if not _has_same_variables(function, model):
        return carried_over(function, model)[0]
    if isinstance(function, NetworkValue):
        return _moved(function.linear, model)
    return _moved(function if isinstance(function, LinearValue) else carried_over(function, function.model)[0], model)


def moved_network(function: ValueFunction, model: FactoredMDP) -> NetworkValue | None:
    """A value function with a network, for a model with the same variables and actions; None for any other."""
    if not isinstance(function, NetworkValue) or not _has_same_variables(function, model):
        return None
    own = function.model
    has_same_actions = (own.actions, own.action_variables) == (model.actions, model.action_variables)
    if not has_same_actions or bool(own.horizon) != bool(model.horizon) or len(Inputs(model)) != len(function.inputs):
        return None
    if ActionSlots(own.network).sizes != ActionSlots(model.network).sizes:
        return None
    offsets = function.learned.offsets[_steps_to_read(own, model)]
    return NetworkValue(_moved(function.linear, model), function.learned._replace(offsets=offsets))


def _has_same_variables(function: ValueFunction, model: FactoredMDP) -> bool:
    return list(function.model.variables.items()) == list(model.variables.items())


def _moved(value: LinearValue, model: FactoredMDP) -> LinearValue:
    weights = np.atleast_2d(value.weights)[_steps_to_read(value.model, model)]
    basis = value.basis if value.model is model else value.basis.for_model(model)
    return LinearValue(basis, weights if model.horizon else weights[0])


def _steps_to_read(source: FactoredMDP, target: FactoredMDP) -> list[int]:
    """The source's step to read for each step of the target: that with as many steps left, or its first."""
    if target.horizon is None or source.horizon is None:
        return [0] * (target.horizon or 1)
    return [max(source.horizon - target.horizon + t, 0) for t in range(target.horizon)]


def _values(function: ValueFunction, states: Ints, t: int) -> Floats:
    if isinstance(function, TabularValue) and (function.listed is not None or np.isinf(function.weights).any()):
        raise InputError(
            "this plan's table has no value for some states, so it cannot be carried over. "
            "Plan with FVI(exact=False), or with Exact(reachable=False) and a discount"
        )
    return function.values(states, t)


def _require_known_roles(known: Roles, roles: Roles) -> None:
    kinds = set(known.kinds)
    for (name, values), kind in zip(roles.model.variables.items(), roles.kinds, strict=True):
        if kind not in kinds:
            has_values = values in known.model.variables.values()
            what = "the same transition, rewards and conditions" if has_values else "the same values"
            raise InputError(
                f"the plan cannot be carried to this model: {name!r} plays a role that the plan's model lacks. No "
                f"variable there has {what}. Plan for a small model that has such a variable"
            )

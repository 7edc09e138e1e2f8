"""Expectations under a model's start distribution."""

import math
from collections.abc import Sequence

import numpy as np

from factored_gym.arrays import Floats
from factored_gym.planners.basis import Basis
from factored_gym.planners.linear_value import LinearValue
from factored_gym.planners.plan import ValueFunction
from factored_gym.planners.successors import Outcomes

_LISTED_STARTS = 100_000


def mean_features(basis: Basis, distributions: Sequence[Floats]) -> Floats:
    """Each feature's expectation when the variables are independent, with these distributions."""
    marginals = [
        distributions[variable][value] for variable, value in zip(basis._variables, basis._values, strict=True)
    ]
    return basis._mix(basis._products(np.array(marginals)))


def start_value(function: ValueFunction) -> float:
    """Terminal start states count as 0, unless the start states are too many to list."""
    model, distributions = function.model, list(function.model.start.values())
    n_starts = math.prod(int(np.count_nonzero(row)) for row in distributions)
    if isinstance(function, LinearValue) and (n_starts > _LISTED_STARTS or not model.terminals):
        return float(mean_features(function.basis, distributions) @ np.atleast_2d(function.weights)[0])
    states, chances = Outcomes(model).start()
    return float(chances @ np.where(model._simulator.terminal(states), 0, function.values(states, 0)))

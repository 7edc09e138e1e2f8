"""Plans whose values mean nothing, for what must hold of any value function."""

import numpy as np

from factored_gym.planners import Plan, make_basis
from factored_gym.planners.values.linear import LinearValue


def arbitrary_plan(model, size=3.0, basis="singles"):
    basis = make_basis(model, basis)
    shape = (model.horizon, len(basis)) if model.horizon else len(basis)
    function = LinearValue(basis, size * np.random.default_rng(0).normal(size=shape))
    return Plan(function, "FVI", "auto", "converged", "none", "")

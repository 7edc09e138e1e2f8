"""Value functions that are linear in local features: the basis, its choice, its weights, and regression."""

from factored_gym.planners.values.linear.basis import Basis, BasisFunction
from factored_gym.planners.values.linear.basis_choice import BasisLike, make_basis
from factored_gym.planners.values.linear.linear_value import LinearValue
from factored_gym.planners.values.linear.samples import Samples

__all__ = ["Basis", "BasisFunction", "BasisLike", "LinearValue", "Samples", "make_basis"]

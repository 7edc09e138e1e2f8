"""Value functions that are linear in local features: the basis, Q-values, the greedy choice, regression."""

from factored_gym.planners.linear.basis import Basis, BasisFunction
from factored_gym.planners.linear.basis_choice import BasisLike, make_basis
from factored_gym.planners.linear.linear_value import LinearValue
from factored_gym.planners.linear.samples import Samples

__all__ = ["Basis", "BasisFunction", "BasisLike", "LinearValue", "Samples", "make_basis"]

"""Value functions with a neural network: the `perceptron`, its `inputs`, and the function."""

from factored_gym.planners.values.network.inputs import Inputs
from factored_gym.planners.values.network.network_value import Learned, NetworkValue
from factored_gym.planners.values.network.perceptron import Perceptron, Reals

__all__ = ["Inputs", "Learned", "NetworkValue", "Perceptron", "Reals"]

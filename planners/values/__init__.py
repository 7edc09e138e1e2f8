"""Value functions: the protocol, and its kinds.

`table`, `linear/` and `network/` are the planners'; `function` wraps a user's.
"""

from factored_gym.planners.values.function import FunctionValue
from factored_gym.planners.values.linear import LinearValue
from factored_gym.planners.values.protocol import Saved, ValueFunction, later_values, start_value_of, weights_of
from factored_gym.planners.values.table import TabularValue

__all__ = [
    "FunctionValue",
    "LinearValue",
    "Saved",
    "TabularValue",
    "ValueFunction",
    "later_values",
    "start_value_of",
    "weights_of",
]

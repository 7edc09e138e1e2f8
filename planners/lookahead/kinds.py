"""Which look-ahead serves which kind of value function."""

from factored_gym.planners.lookahead.base import Lookahead
from factored_gym.planners.lookahead.linear import LinearLookahead
from factored_gym.planners.lookahead.network import NetworkLookahead
from factored_gym.planners.lookahead.sampled import SampledLookahead
from factored_gym.planners.lookahead.table import TableLookahead
from factored_gym.planners.values import LinearValue, TabularValue, ValueFunction
from factored_gym.planners.values.network import NetworkValue


def lookahead_of(value: ValueFunction) -> Lookahead:
    """An exact look-ahead where the value function's form allows one, and otherwise a sampled one."""
    if isinstance(value, LinearValue):
        return LinearLookahead(value)
    if isinstance(value, TabularValue):
        return TableLookahead(value)
    if isinstance(value, NetworkValue):
        return NetworkLookahead(value)
    return SampledLookahead(value)

"""A user's own estimate of the value, as a value function."""

import inspect
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from factored_gym.model import FactoredMDP
from factored_gym.support.arrays import Floats, Ints
from factored_gym.support.errors import InputError


class FunctionValue:
    """A function of a batch of observations, shape (n, variables). It gets the step if it declares `t`."""

    def __init__(self, model: FactoredMDP, function: Callable[..., ArrayLike]) -> None:
        self.model = model
        self.function = function
        try:
            self._takes_step = "t" in inspect.signature(function).parameters
        except (TypeError, ValueError):  # some built-in functions have no signature
            self._takes_step = False

    def values(self, states: Ints, t: int) -> Floats:
        """The function's answer, checked."""
        observations = states.T.astype(np.int64)  # a copy, which the function may change
        answer = self.function(observations, t=t) if self._takes_step else self.function(observations)
        try:
            values = np.asarray(answer, dtype=float)
        except (TypeError, ValueError):
            raise InputError(f"the value function must return numbers, got {type(answer).__name__}") from None
        if values.shape != (states.shape[1],):
            raise InputError(
                f"the value function gets a batch of observations, here of shape {states.T.shape}, and must return "
                f"one number for each row; it returned shape {values.shape}"
            )
        if not np.isfinite(values).all():
            first = np.isfinite(values).argmin()
            raise InputError(f"the value function gave {values[first]} for {self.model.decode(states[:, first])}")
        return values

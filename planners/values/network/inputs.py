"""What a network reads of a state. It follows from the model alone, so a change here is a change of the plan format."""

import numpy as np
from numpy.typing import DTypeLike

from factored_gym.model import FactoredMDP
from factored_gym.planners.values.network.perceptron import Reals
from factored_gym.support.arrays import Ints

_FEW_VALUES = 5  # up to here a number is often a grade, whose last step differs from the others
_NEAR_END = 8.0  # that input in the last step: about the range of a usual number


class Inputs:
    """Each number's position; an indicator for each value of a name or of a small number; and the steps that are left.

    The numbers are the variables, and as many again of the sums of variables that the model declares.

    Attributes:
        ranges: How far each input can vary.
    """

    def __init__(self, model: FactoredMDP) -> None:
        nodes = model.network.nodes
        sums = sorted(node for node in nodes.sums if node < nodes.n_known)[: model.n_variables]
        numbers = []
        indicated = []
        for variable, values in enumerate(model.variables.values()):
            is_named = isinstance(values[0], str)
            if len(values) <= 2 or not is_named:
                numbers.append(variable)
            if len(values) > 2 and (is_named or len(values) <= _FEW_VALUES):
                indicated += [(variable, position) for position in range(len(values))]
        self._horizon = model.horizon
        self._known = model.network.known if sums else None
        self._numbers = np.array(numbers + sums, dtype=np.int64)
        self._indicated, self._positions = np.array(indicated, dtype=np.int64).reshape(-1, 2).T
        of_steps = [model.horizon, _NEAR_END] if model.horizon else []
        self.ranges = np.concatenate([np.take(nodes.sizes, self._numbers) - 1.0, np.ones(len(indicated)), of_steps])

    def __len__(self) -> int:
        return len(self.ranges)

    def __call__(self, states: Ints, t: int | Ints, kind: DTypeLike) -> Reals:
        """The batch for a `Perceptron`, shape (inputs + 1, n)."""
        known = states if self._known is None else self._known(states, t)
        batch = np.empty((len(self) + 1, states.shape[1]), dtype=kind)
        n_numbers = len(self._numbers)
        batch[:n_numbers] = known if n_numbers == len(known) else known[self._numbers]
        batch[n_numbers:][: len(self._positions)] = states[self._indicated] == self._positions[:, None]
        if self._horizon:
            batch[-3] = self._horizon - t
            batch[-2] = _NEAR_END / np.sqrt(self._horizon - t)  # values change fastest in the last steps
        batch[-1] = 1
        return batch

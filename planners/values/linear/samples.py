"""A sample of states to fit to."""

from dataclasses import dataclass

import numpy as np

from factored_gym.model.enumeration import keys_of
from factored_gym.support.arrays import Ints


@dataclass(frozen=True)
class Samples:
    """Distinct states (variables, n), and how often each was drawn."""

    states: Ints
    counts: Ints
    complete: bool = False
    """Whether no state that matters is missing, so that there is nothing to generalise to."""

    @classmethod
    def of(cls, states: Ints, complete: bool = False) -> "Samples":
        """The sample of the distinct ones among these states."""
        _, first, counts = np.unique(keys_of(states), return_index=True, return_counts=True)
        return cls(states.take(first, axis=1), counts, complete)

    def thinned(self, most: int) -> "Samples":
        """A sample of at most `most` of these states, evenly spread over their order."""
        if len(self) <= most:
            return self
        kept = np.linspace(0, len(self) - 1, most).astype(np.int64)
        return Samples(self.states[:, kept], self.counts[kept])

    def __len__(self) -> int:
        return len(self.counts)

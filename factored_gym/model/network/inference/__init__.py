"""Sums out what is drawn within a step: the joint distribution of a few next values, or a reward's expectation.

A *readout* asks for the expectations of a few functions in place of a distribution.
`Inference` picks a method for each such query, and `Readings` evaluates many for a batch of states.

- elimination.py sums out one node after another, and convolves a sum's terms. It is exact, and the usual way.
- long_sums.py finds a reward on a sum of many nearly independent terms, and fourier.py gives its expectation under
  all actions at once. It is exact to rounding, and takes time in proportion to the terms.
- conditioning.py splits a query into one for each next value, given a small draw that they share. It is exact.
- listing.py lists the outcomes that have a chance. It is exact, and wins where most tables are certain or sparse.
- slices.py picks a part of a table that reads nothing drawn but action variables.
- sampling.py draws the ancestors, with the same random numbers in every state. It is for what is too wide for both.

Each adds operations to one program (program.py), and schedule.py runs them.
"""

from factored_gym.model.network.inference.queries import Inference, Source
from factored_gym.model.network.inference.readings import CERTAIN, Entry, Readings
from factored_gym.model.network.inference.readouts import Readout, Target

__all__ = ["CERTAIN", "Entry", "Inference", "Readings", "Readout", "Source", "Target"]

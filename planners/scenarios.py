"""Sampled steps whose random numbers depend on a key for each state, and not on the batch that the state is in."""

from collections.abc import Iterable, Sequence

import numpy as np

from factored_gym.support.arrays import Floats


def stratified_uniforms(keys: Iterable[Sequence[int]], n_draws: int, n_scenarios: int) -> Floats:
    """Shape (n_draws, keys, n_scenarios). A key is some integers, none of them negative.

    It is a Latin hypercube: each scenario is uniform, and each draw's numbers are evenly spread over the scenarios.
    """
    strata, parts = np.tile(np.arange(n_scenarios), (n_draws, 1)), []
    for key in keys:
        random = np.random.default_rng(key)
        parts.append((random.permuted(strata, axis=1) + random.random((n_draws, 1))) / n_scenarios)
    return np.minimum(np.stack(parts, axis=1), np.nextafter(1, 0))

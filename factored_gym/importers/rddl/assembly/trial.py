"""Plays a new model at random, to find at once the faults that an episode would otherwise meet later."""

import numpy as np

from factored_gym.model import FactoredMDP
from factored_gym.support.errors import ModelError

_EPISODES, _MOST_STEPS = 64, 50  # a fraction of a second for most models
_EXTREME_SHARE, _EXTREME = 0.25, 1e-9  # so many draws take their first or last possible value, however rare it is


def first_fault(model: FactoredMDP) -> ModelError | None:
    """The error of the first random step that breaks a check, or None.

    Finding one proves that it can be reached; finding none, nothing.
    """
    if not model.factors.checks:
        return None
    network = model.network
    random = np.random.default_rng(0)
    states = network.start(random.random((network.n_draws, _EPISODES)))
    for step in range(min(model.horizon or _MOST_STEPS, _MOST_STEPS)):
        states = states[:, ~network.is_final(states, step)]
        if not states.shape[1]:
            break
        if network.joint is None:
            actions = network.random_actions(states, step, random)
            found = np.ones(states.shape[1], dtype=bool)
        else:
            actions, found = network.joint.at_random(network.known(states, step), random, uniformly=False)
        uniforms = random.random((network.n_draws, states.shape[1]))
        extreme = np.where(uniforms < 0.5, _EXTREME, 1 - _EXTREME)
        uniforms = np.where(random.random(uniforms.shape) < _EXTREME_SHARE, extreme, uniforms)
        try:
            states = network.step(states, actions, uniforms, step, is_real=found)[0][:, found]
        except ModelError as error:
            return error
    return None

"""Seeds the random choices of a policy."""

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from factored_gym.policies import actors


@contextmanager
def seeded(policy: Any, seed: int, deterministic: bool) -> Iterator[None]:
    """Within it, a policy with `reseed`, or a sampling model of Stable-Baselines3, draws from this seed."""
    if hasattr(policy, "reseed"):
        policy.reseed(seed)
    learner = getattr(policy, "__self__", policy)  # the policy may be a model's `predict`
    if deterministic or not actors.is_from_baselines(learner):
        yield
        return
    import torch  # an optional extra, which the learner has loaded already

    # Stable-Baselines3 samples from torch's global generators; DQN from NumPy's, and from its action space's.
    numpy_state, action_space = np.random.get_state(), learner.action_space  # noqa: NPY002
    on_cpu = learner.device.type == "cpu"
    with torch.random.fork_rng([]) if on_cpu else torch.random.fork_rng(device_type=learner.device.type):
        try:
            (torch.default_generator if on_cpu else torch).manual_seed(seed)
            np.random.seed(seed)  # noqa: NPY002
            learner.action_space = copy.deepcopy(action_space)
            learner.action_space.seed(seed)
            yield
        finally:
            np.random.set_state(numpy_state)  # noqa: NPY002
            learner.action_space = action_space

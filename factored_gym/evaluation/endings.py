"""Notices undiscounted episodes that do not end, without playing them all to the step limit."""

import numpy as np

from factored_gym.evaluation.episodes import network_actor
from factored_gym.model import FactoredMDP
from factored_gym.policies.actors import Caller
from factored_gym.simulation import SimulatedEpisodes, rollout
from factored_gym.simulation.rollout import LONGEST_UNDISCOUNTED
from factored_gym.support.arrays import Ints
from factored_gym.support.errors import InputError

SUSPICIOUS_LENGTH = 1000
"""Steps. An undiscounted episode that lasts so long is probed."""

# So many continuations of at least so many steps are a million chances to end. Episodes that miss them all end too
# rarely to stay within LONGEST_UNDISCOUNTED.
_CONTINUATIONS = 500
_SHORTEST_PROBE = 2000


def endless(finding: str) -> InputError:
    """The error for episodes that do not end."""
    return InputError(
        f"{finding}, so the total reward at discount 1 cannot be measured. The policy may never reach a terminal "
        "state. To cut episodes, pass max_steps"
    )


def check_can_end(call: Caller, model: FactoredMDP, state: Ints) -> None:
    """Play on many times from a long episode's state, until one continuation ends or none gets anywhere.

    They get somewhere as long as a variable takes a new value each time that the episode's length doubles. So a
    long corridor or a clock is not mistaken for a trap.
    """
    random, network = np.random.default_rng(0), model.network
    episodes = SimulatedEpisodes(
        network,
        np.repeat(state[:, None], _CONTINUATIONS, axis=1),
        lambda numbers: random.random((network.n_draws, len(numbers))),
        as_env=True,
    )
    offsets = np.cumsum([0, *model.sizes[:-1]])[:, None]
    seen = np.zeros(sum(model.sizes), dtype=bool)
    length = last_news = SUSPICIOUS_LENGTH
    for step in rollout(episodes, network_actor(call, model, episodes), LONGEST_UNDISCOUNTED - SUSPICIOUS_LENGTH):
        if len(episodes.numbers) < _CONTINUATIONS:
            return
        length += 1
        values = episodes.states + offsets
        if not seen[values].all():
            seen[values] = True
            last_news = length
        if step.t + 1 >= _SHORTEST_PROBE and length > 2 * last_news:
            break
    raise endless(
        f"an episode did not end within {SUSPICIOUS_LENGTH:,} steps, nor did any of {_CONTINUATIONS} continuations "
        f"of it within {length - SUSPICIOUS_LENGTH:,} more"
    )

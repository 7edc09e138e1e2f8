"""Fits the rounds to the time and the memory that there are."""

import time
from dataclasses import replace

import numpy as np

from factored_gym.planners.diagnosis.returns import episode_length
from factored_gym.planners.fvi.auto.settings import Settings
from factored_gym.planners.fvi.auto.tuning import TUNING
from factored_gym.planners.values.linear import Basis
from factored_gym.support.deadline import current_deadline
from factored_gym.support.memory import get_memory_limit

_PROBED_STATES = 128  # about a batch of episodes: enough that the calls' overhead is not all that is timed
_EXPANSIONS = 3  # of each sampled state in a round: to fit, to grow, and in the episodes that find it
_BYTES = 16  # for each number of an expansion: itself, and as much again for all else


def within_time(settings: Settings, basis: Basis) -> tuple[Settings, Basis]:
    """Less effort, and then smaller features, if the time that is left would not allow a few rounds."""
    if settings.time_limit is None:
        return settings, basis
    effort = _affordable_effort(settings, basis)
    is_too_slow = effort < TUNING.least_effort and settings.chooses_basis
    if is_too_slow and (narrower := basis.narrowed(settings.max_features)) is not basis:
        basis = narrower
        effort = _affordable_effort(settings, basis)
    return replace(settings, effort=min(max(effort, TUNING.least_effort), 1)), basis


def _affordable_effort(settings: Settings, basis: Basis) -> float:
    """It times a small batch."""
    model, lookahead, random = basis.model, basis.lookahead, np.random.default_rng(0)
    states = model.network.start(random.random((model.network.n_draws, _PROBED_STATES)))
    weighing = lookahead.weigh(random.normal(size=len(basis.conjunctions)) * model.network.reward_scale / len(basis))
    lookahead.best_q(lookahead.expand(states[:, :1], 0), weighing)  # the first call prepares things
    started = time.perf_counter()
    expansion = lookahead.expand(states, 0)
    expanded = time.perf_counter()
    lookahead.best_q(expansion, weighing)
    expanding, choosing = (expanded - started) / _PROBED_STATES, (time.perf_counter() - expanded) / _PROBED_STATES
    steps = min(episode_length(model), TUNING.usual_episode)
    fitting = settings.sample_size(basis) * (_EXPANSIONS * expanding + steps * choosing)
    playing = TUNING.scored_episodes[0] * steps * (expanding + choosing)
    return current_deadline().left / (TUNING.rounds_in_time * (fitting + playing))


def within_memory(settings: Settings, basis: Basis, n_states: int) -> int:
    """How many of so many states can be backprojected. A number that the user gave is left to fail with its reason."""
    if settings.n_samples is not None or settings.samples is not None:
        return n_states
    return min(n_states, max(get_memory_limit() // (_BYTES * basis.lookahead.floats_per_state), TUNING.fewest_samples))

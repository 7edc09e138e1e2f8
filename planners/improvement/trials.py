"""Scores policies on the same episodes, with the luck that a value function can explain taken out."""

import math
from typing import NamedTuple

import numpy as np

from factored_gym.evaluation import Estimate
from factored_gym.evaluation.control import without_luck
from factored_gym.model import FactoredMDP
from factored_gym.model.viability import dead_end_value
from factored_gym.planners.diagnosis.returns import episode_length
from factored_gym.planners.improvement.chains import Simulator
from factored_gym.planners.improvement.costs import trial_step_seconds
from factored_gym.planners.lookahead import Lookahead
from factored_gym.planners.lookahead.network import NetworkLookahead
from factored_gym.planners.values.network import Learned
from factored_gym.simulation import Actor, SimulatedEpisodes, rollout
from factored_gym.support.arrays import Floats, Ints
from factored_gym.support.second_process import SecondProcess

_WARM_UP = 0.2  # of an episode under the average criterion, in which it forgets its start
_EPISODES = 16, 256  # the least that give a standard error, and the most that still change a choice
_TIME_SCALES, _SHORTEST_RUN = 20, 200  # the length of a long run: in the values' time scale, and at least in steps
_SURE = 2  # standard errors


class Episodes(NamedTuple):
    """How many episodes to play, and for how many steps at most."""

    number: int
    length: int


def episodes_within(control: Lookahead, seconds: float, time_scale: float = math.inf) -> Episodes:
    """As many as its greedy policy can play in so many counted seconds. Endless ones are cut short if need be."""
    model = control.model
    fewest, most = _EPISODES
    length = episode_length(model)
    if model.criterion == "average":
        length = int(min(max(_TIME_SCALES * time_scale, _SHORTEST_RUN), length))
    calls = trial_step_seconds(control, 0)
    each = trial_step_seconds(control, 1) - calls
    if model.horizon is None:
        shortest = _SHORTEST_RUN if model.criterion == "average" else _SHORTEST_RUN * 2
        length = min(length, max(int(seconds / (calls + each * fewest / 2)), shortest))
    return Episodes(2 * int(np.clip((seconds / length - calls) / each, fewest / 2, most / 2)), length)


def seconds_of(control: Lookahead, episodes: Episodes) -> float:
    """The counted seconds for its greedy policy's trial."""
    return episodes.length * trial_step_seconds(control, episodes.number // 2)


def is_clearly_positive(difference: Estimate, model: FactoredMDP, sure: float = _SURE) -> bool:
    """Whether a difference of scores is more than rounding and `sure` standard errors."""
    return difference.mean > sure * difference.stderr + 1e-9 * model.network.reward_scale


class Trials:
    """Plays the episodes of a seed with any policy.

    Args:
        control: Its values take the luck out.
        episodes: An even number.
        second: If the control has a network: a process that plays half of its greedy episodes.
    """

    def __init__(self, control: Lookahead, episodes: Episodes, second: SecondProcess[Simulator] | None = None) -> None:
        self.control = control
        self.episodes = episodes
        self._second = second
        self._records: dict[tuple[Actor | None, int], Floats] = {}

    def scores(self, policy: Actor | None, seed: int) -> Floats:
        """Each episode's return, or its reward per step. Without a policy, those of the control's greedy one."""
        returns, luck, _ = self._played(policy, seed)
        return without_luck(returns, luck)

    def residual(self, policy: Actor | None, seed: int) -> float:
        """The mean size of the Bellman residual in those episodes: how far Q can be believed there."""
        return float(self._played(policy, seed)[2].mean())

    def _played(self, policy: Actor | None, seed: int) -> Floats:
        if (policy, seed) in self._records:
            return self._records[policy, seed]
        control = self.control
        half = self.episodes._replace(number=self.episodes.number // 2)
        if policy is None and self._second is not None and isinstance(control, NetworkLookahead):
            pending = self._second.submit(_play_learned, control.value.learned, half, seed, 1)
            played = np.hstack([_play(None, control, half, seed, [0]), pending()])
        else:
            played = _play(policy, control, half, seed, [0, 1])
        self._records[policy, seed] = played
        return played


def _play_learned(simulator: Simulator, learned: Learned, half: Episodes, seed: int, part: int) -> Floats:
    return _play(None, simulator.lookahead.with_learned(learned), half, seed, [part])


def _play(policy: Actor | None, control: Lookahead, half: Episodes, seed: int, parts: list[int]) -> Floats:
    """For each episode of these halves: its return, its luck, and the mean size of its residuals."""
    model = control.model
    network = model.network
    generators = [np.random.default_rng([seed, part]) for part in parts]
    for_scenarios = np.random.default_rng([seed, parts[0], 1])
    expected = np.zeros(0)

    def uniforms(_: object = None) -> Floats:
        return np.hstack([random.random((network.n_draws, half.number)) for random in generators])

    def act(observations: Ints, step: int) -> Ints:
        nonlocal expected
        states = np.ascontiguousarray(observations.T)
        given = None if policy is None else policy(observations, step)
        actions, expected = control.play(states, step if model.horizon else 0, for_scenarios, given)
        return network.as_played(actions)

    simulated = SimulatedEpisodes(network, network.start(uniforms()), uniforms)
    is_average = model.criterion == "average"
    warm_up = int(is_average * _WARM_UP * half.length)
    returns, luck, residuals, n_steps = np.zeros((4, len(simulated.numbers)))
    running = ~network.terminal(simulated.states, 0)
    values = control.value.values(simulated.states, 0)
    for step in rollout(simulated, act, half.length):
        later = control.later_values(simulated.states, step.t if model.horizon else 0)
        counts = running & np.isfinite(expected) & np.isfinite(later)
        if step.t >= warm_up:
            weight = 1 / (half.length - warm_up) if is_average else model.discount**step.t
            returns += weight * running * step.rewards
            # In the long run the value's own change has the mean 0, too.
            received = step.rewards + (values if is_average else model.discount * later)
            luck[counts] += weight * (received[counts] - expected[counts])
            if counts.any():
                differences = expected[counts] - values[counts]
                residuals[counts] += np.abs(differences - differences.mean())
                n_steps += counts
        values = later
        running &= ~network.terminal(simulated.states, step.t + 1)
        if network.has_preconditions and step.t + 1 != model.horizon:
            is_stuck = running & network.is_dead_end(simulated.states, step.t + 1)
            returns += is_stuck * dead_end_value(model)
            running &= ~is_stuck
        if not running.any():
            break
    return np.array([returns, luck, residuals / np.maximum(n_steps, 1)])

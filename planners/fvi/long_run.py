"""What a plan without a discount does over more steps than a round simulates."""

import numpy as np

from factored_gym.evaluation import Estimate
from factored_gym.model import FactoredMDP
from factored_gym.model.expectation.scenarios import stratified_uniforms
from factored_gym.planners.fvi.auto.tuning import TUNING
from factored_gym.planners.lookahead import GreedyPolicy, LinearLookahead
from factored_gym.planners.sampling.walks import explore
from factored_gym.planners.values.linear import LinearValue
from factored_gym.simulation import SimulatedEpisodes, rollout
from factored_gym.support.arrays import Floats, Ints

_APART = 2  # times their drift: episodes whose gains differ by more are in different classes
_MOST_EPISODES = 16  # times the usual number, where episodes settle at different gains


def simulated_gain(value: LinearValue, random: np.random.Generator) -> float:
    """The greedy policy's reward per step, once its episodes have forgotten their start.

    Over a long run, max Q - V has the same mean as the reward, and far less noise. The episodes' length is doubled
    until that mean stops drifting. If they settle at different gains, it takes more of them to tell the odds.
    """
    gains, drift, length = _long_run_gains(value, TUNING.long_run_episodes, TUNING.long_run_steps, random)
    precision = TUNING.gain_precision * max(abs(gains.mean()), value.model.network.reward_scale)
    if gains.std() > _APART * drift.std() and (excess := Estimate.of(gains).stderr / precision) > 1:
        n_episodes = int(len(gains) * min(excess**2, _MOST_EPISODES))
        gains = _long_run_gains(value, n_episodes, length, random)[0]
    return float(gains.mean())


def _long_run_gains(
    value: LinearValue, n: int, most_steps: int, random: np.random.Generator
) -> tuple[Floats, Floats, int]:
    """Each episode's gain, by how much that changed when its length was last doubled, and that length."""
    network, surpluses = value.model.network, list[Floats]()
    starts = network.start(stratified_uniforms([[int(random.integers(2**62))]], network.n_draws, n)[:, 0])
    episodes = SimulatedEpisodes.drawing_from(network, random, starts)
    lookahead = LinearLookahead(value)

    def act(observations: Ints, t: int) -> Ints:
        actions, q = lookahead.greedy(observations.T, 0)
        surpluses.append(q - value.values(observations.T, 0))
        return actions

    length, earlier, changes = TUNING.usual_episode, None, np.zeros(n)
    for step in rollout(episodes, act, most_steps):
        if step.t + 1 == length:
            latest = np.mean(surpluses[length // 2 :], axis=0)
            if earlier is not None:
                drift = Estimate.of(changes := latest - earlier)
                if abs(drift.mean) + drift.stderr <= TUNING.gain_precision * max(
                    abs(latest.mean()), network.reward_scale
                ):
                    break
            earlier = latest
            length *= 2
    return np.mean(surpluses[len(surpluses) // 4 :], axis=0), changes, len(surpluses)


def is_end_in_sight(model: FactoredMDP, random: np.random.Generator) -> bool:
    """Whether a walk that seeks new states comes upon a terminal one."""
    walked = explore(model, TUNING.least_samples, TUNING.search_steps, random, TUNING.walk, persist=True)
    return bool(model.network.terminal(walked).any())


def endless_share(value: LinearValue, random: np.random.Generator) -> float:
    """The share of the greedy policy's episodes that have not ended after `TUNING.long_run_steps`."""
    network = value.model.network
    starts = network.start(random.random((network.n_draws, TUNING.long_run_episodes)))
    episodes = SimulatedEpisodes(
        network, starts, lambda numbers: random.random((network.n_draws, len(numbers))), as_env=True
    )
    policy = GreedyPolicy(LinearLookahead(value))
    for _ in rollout(episodes, lambda observations, t: policy.act(observations, 0), TUNING.long_run_steps):
        pass
    return len(episodes.numbers) / TUNING.long_run_episodes

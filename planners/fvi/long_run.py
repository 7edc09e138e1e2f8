"""What a plan without a discount does over more steps than a round simulates."""

import numpy as np

from factored_gym.evaluation import Estimate
from factored_gym.model import FactoredMDP
from factored_gym.planners.fvi.auto.tuning import TUNING
from factored_gym.planners.lookahead import GreedyPolicy, LinearLookahead
from factored_gym.planners.sampling.walks import explore
from factored_gym.planners.values.linear import LinearValue
from factored_gym.simulation import SimulatedEpisodes, rollout
from factored_gym.support.arrays import Floats, Ints


def simulated_gain(value: LinearValue, random: np.random.Generator) -> float:
    """The greedy policy's reward per step, once its episodes have forgotten their start.

    Over a long run, max Q - V has the same mean as the reward, and far less noise. The episodes' length is doubled
    until that mean stops drifting.
    """
    network, surpluses = value.model.network, list[Floats]()
    episodes = SimulatedEpisodes.drawing_from(network, random, TUNING.long_run_episodes)

    lookahead = LinearLookahead(value)

    def act(observations: Ints, t: int) -> Ints:
        actions, q = lookahead.greedy(observations.T, 0)
        surpluses.append(q - value.values(observations.T, 0))
        return actions

    length, earlier = TUNING.usual_episode, None
    for step in rollout(episodes, act, TUNING.long_run_steps):
        if step.t + 1 == length:
            latest = np.mean(surpluses[length // 2 :], axis=0)
            if earlier is not None:
                drift = Estimate.of(latest - earlier)
                if abs(drift.mean) + drift.stderr <= TUNING.gain_precision * max(
                    abs(latest.mean()), network.reward_scale
                ):
                    break
            earlier = latest
            length *= 2
    return float(np.mean(surpluses[len(surpluses) // 4 :]))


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

"""Plays a plan, the myopic policy and the random one side by side, on the same fresh random numbers."""

from dataclasses import dataclass

import numpy as np

from factored_gym.model.enumeration import compact
from factored_gym.planners.accounts import Accounts, episode_length
from factored_gym.planners.linear import Basis, LinearValue
from factored_gym.simulation import SimulatedEpisodes, rollout
from factored_gym.support.arrays import Floats, Ints

_EPISODES = 32, 128  # the least that shows a plain failure, and the most that still changes a verdict
_WORK = 4_000_000  # numbers of an expansion, in all: less than one round of the default FVI spends on its score
_POLICIES = 3


@dataclass(frozen=True)
class Evidence:
    """What the episodes showed."""

    accounts: Accounts
    """Of the plan's."""
    myopic: Floats
    """Each episode's return."""
    random: Floats
    """Likewise."""
    visited: Ints
    """The plan's states that are not terminal, shape (variables, n)."""
    steps: Ints
    """The step at which each was visited."""
    others_ended: float
    """The share of the other two policies' episodes that came to a terminal state."""
    late_reward: float
    """What the plan earned in the second half of its episodes, without a discount."""
    paid: tuple[float, float]
    """The least and the most that one of its steps paid."""


def gather(value: LinearValue, discount: float, random: np.random.Generator, n_episodes: int | None = None) -> Evidence:
    """`discount` is the one that the values were fitted for. The same seed and number give the same episodes."""
    model, network, length = value.model, value.model.network, episode_length(value.model)
    n = n_episodes or int(np.clip(_WORK // (length * value.basis.lookahead.height), *_EPISODES))
    myopic = LinearValue(Basis(model, []), np.zeros((model.horizon, 1) if model.horizon else 1))

    promised, late_reward, least, most = np.zeros(n), 0.0, np.inf, -np.inf

    def uniforms(_: object = None) -> Floats:
        return np.tile(random.random((network.n_draws, n)), _POLICIES)

    def act(observations: Ints, t: int) -> Ints:
        nonlocal promised
        states, step = observations.T, t if model.horizon else 0
        greedy, promised = value.q(states[:, :n], step, check=False).greedy(value.rounding)
        best_paid, _ = myopic.q(states[:, n : 2 * n], step, check=False).greedy(myopic.rounding)
        anything = network.random_actions(states[:, 2 * n :], t, random, check=False)
        return np.concatenate([network.as_played(greedy), network.as_played(best_paid), anything])

    episodes = SimulatedEpisodes(network, network.start(uniforms()), uniforms)
    accounts, returns = Accounts(value, episodes.states[:, :n], discount), np.zeros(_POLICIES * n)
    running = ~network.terminal(episodes.states, 0)
    visited = [compact(model.sizes, episodes.states[:, :n][:, running[:n]])]
    for step in rollout(episodes, act, length):
        rewards = np.asarray(step.rewards) * running
        returns += model.discount**step.t * rewards
        least = np.min(rewards[:n], where=running[:n], initial=least)
        most = np.max(rewards[:n], where=running[:n], initial=most)
        late_reward += rewards[:n].mean() * (2 * step.t >= length)
        running &= ~network.terminal(episodes.states, step.t + 1)
        accounts.add(rewards, promised, episodes.states, running)
        if step.t + 1 == length or not running.any():
            break
        visited.append(compact(model.sizes, episodes.states[:, :n][:, running[:n]]))
    steps = np.repeat(np.arange(len(visited)), [part.shape[1] for part in visited])
    baselines, others_ended = (returns[n : 2 * n], returns[2 * n :]), 1 - running[n:].mean()
    return Evidence(accounts, *baselines, np.hstack(visited), steps, others_ended, late_reward, (least, most))

"""The decisions that a policy meets, each about as often as it counts in the return."""

from dataclasses import dataclass

import numpy as np

from factored_gym.model.enumeration import keys_of
from factored_gym.policies import Policy
from factored_gym.simulation import SimulatedEpisodes, effective_horizon, rollout
from factored_gym.support.arrays import Floats, Ints

LONGEST_EPISODE = 1000
"""Steps that are sampled, where neither a horizon nor the discount ends an episode sooner."""

_LEAST_WEIGHT = 0.01  # of a step that is still sampled
_LEAST_EPISODES = 100  # states of one episode are much alike


@dataclass(frozen=True)
class Visits:
    """Distinct pairs of a state and a step, which is 0 without a horizon, and how often each was met."""

    states: Ints
    steps: Ints
    counts: Floats

    @classmethod
    def joined(cls, parts: list["Visits"]) -> "Visits":
        """Equal ones become one."""
        states, steps = np.hstack([part.states for part in parts]), np.concatenate([part.steps for part in parts])
        _, first, codes = np.unique(keys_of(np.vstack([states, steps])), return_index=True, return_inverse=True)
        counts = np.bincount(codes, np.concatenate([part.counts for part in parts]))
        return cls(states[:, first], steps[first], counts.astype(float))

    def by_step(self) -> list[tuple[int, Ints]]:
        """Each step, with the columns that belong to it."""
        return [(t, np.flatnonzero(self.steps == t)) for t in np.unique(self.steps).tolist()]

    def actions_of(self, policy: Policy) -> Ints:
        """What it does in each."""
        actions = np.empty((len(self.steps), *policy.model.spaces.action_shape), dtype=np.int64)
        for t, columns in self.by_step():
            actions[columns] = policy(self.states[:, columns].T, t)
        return actions


def visits_of(policy: Policy, size: int, random: np.random.Generator, straying: float = 0) -> Visits:
    """About `size`. Step t is kept with a chance in proportion to γ^t. The share `straying` of actions are random."""
    model = policy.model
    n_steps = min(model.horizon or LONGEST_EPISODE, effective_horizon(model.discount, _LEAST_WEIGHT))
    weights = model.discount ** np.arange(n_steps)
    n_episodes = max(_LEAST_EPISODES, int(size / weights.sum()))
    chances = weights * min(1, size / (n_episodes * weights.sum()))
    visits = _played(policy, n_episodes, chances, random, straying)
    if 0 < (n_found := visits.counts.sum()) < size / 2:  # episodes end early
        more = size / n_found
        visits = _played(
            policy,
            min(size, int(n_episodes * max(1, more * chances[0]))),
            chances * min(more, 1 / chances[0]),
            random,
            straying,
        )
    return visits


def _played(policy: Policy, n_episodes: int, chances: Floats, random: np.random.Generator, straying: float) -> Visits:
    model = policy.model
    network, parts = model.network, []

    def act(observations: Ints, t: int) -> Ints:
        kept = (random.random(len(observations)) < chances[t]) & ~network.terminal(observations.T, t)
        parts.append(Visits(observations[kept].T, np.full(kept.sum(), t if model.horizon else 0), np.ones(kept.sum())))
        actions, strays = policy(observations, t), random.random(len(observations)) < straying
        if strays.any():
            actions[strays] = network.random_actions(np.ascontiguousarray(observations[strays].T), t, random)
        return actions

    starts = network.start(random.random((network.n_draws, n_episodes)))
    episodes = SimulatedEpisodes(network, starts, lambda left: random.random((network.n_draws, len(left))), as_env=True)
    for _ in rollout(episodes, act, len(chances)):
        pass
    return Visits.joined(parts)

"""Seeded episodes for the rollout loop: on the network, in an env, or in a vector env."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium.vector import VectorEnv

from factored_gym.model import Env, FactoredMDP
from factored_gym.simulation import Episodes, SimulatedEpisodes, Step
from factored_gym.support.arrays import Floats, Ints, column_blocks
from factored_gym.support.memory import require_memory

# Drawing many steps' numbers at once spares a Python call for each episode and step. This many take 32 MiB.
_BUFFERED_UNIFORMS = 1 << 22
# Table cells looked up in one step of a batch: few enough to stay in the processor's cache.
_CELLS_OF_A_BATCH = 1 << 17

Batches = Iterator[tuple[slice, Episodes]]
"""Batches of started episodes, each with its place among the seeds."""


def on_network(model: FactoredMDP, seeds: Ints, max_steps: int) -> Batches:
    """Each episode draws the very numbers that `FactoredEnv.reset(seed=its seed)` would."""
    network = model.network
    require_memory(32 * 48 * network.n_factors, "a batch of episodes")
    for block in column_blocks(len(seeds), max(network.n_factors, 64), _CELLS_OF_A_BATCH):
        streams = _Streams(seeds[block], network.n_draws, max_steps + 1)
        starts = network.start(streams.draw(np.arange(block.stop - block.start)))
        yield block, SimulatedEpisodes(network, starts, streams.draw, as_env=True)


def one_by_one(env: Env, seeds: Ints) -> Batches:
    """Batches of one episode, whose actor gets a single observation."""
    for number, seed in enumerate(seeds):
        yield slice(number, number + 1), _EnvEpisode(env, int(seed))


def in_waves(envs: VectorEnv[Any, Any, Any], seeds: Ints) -> Batches:
    """Only each copy's first episode counts, so neither short episodes nor autoresets weigh in."""
    for first in range(0, len(seeds), envs.num_envs):
        block = slice(first, min(first + envs.num_envs, len(seeds)))
        yield block, _Wave(envs, seeds.take(first + np.arange(envs.num_envs), mode="wrap"), block.stop - first)


class _EnvEpisode:
    def __init__(self, env: Env, seed: int) -> None:
        self._env, self.is_over = env, False
        self.observations, _ = env.reset(seed=seed)

    def advance(self, actions: Any, t: int) -> Step:
        self.observations, reward, terminated, truncated, info = self._env.step(actions)
        self.is_over = terminated or truncated
        return Step(t, 0, float(reward), bool(info.get("illegal_action")))


class _Wave:
    def __init__(self, envs: VectorEnv[Any, Any, Any], seeds: Ints, n_counted: int) -> None:
        self._envs, self._running, self.is_over = envs, np.arange(envs.num_envs) < n_counted, False
        self._resets_itself = getattr(envs.metadata.get("autoreset_mode"), "name", "") != "DISABLED"
        self.observations, _ = envs.reset(seed=seeds.tolist())

    def advance(self, actions: Any, t: int) -> Step:
        self.observations, rewards, terminated, truncated, info = self._envs.step(np.atleast_1d(actions))
        counted, ended = np.flatnonzero(self._running), terminated | truncated
        n_illegal = int(np.count_nonzero(info.get("illegal_action", False) & self._running))
        self._running &= ~ended
        self.is_over = not self._running.any()
        if ended.any() and not self.is_over and not self._resets_itself:
            self.observations, _ = self._envs.reset(options={"reset_mask": ended})
        return Step(t, counted, np.asarray(rewards)[counted], n_illegal)


class _Streams:
    """One generator for each episode, read many steps at a time."""

    def __init__(self, seeds: Ints, n_draws: int, n_steps: int) -> None:
        self._generators = [np.random.default_rng(int(seed)) for seed in seeds]
        depth = min(n_steps, max(1, _BUFFERED_UNIFORMS // (len(seeds) * n_draws)))
        self._buffer = np.empty((len(seeds), depth, n_draws))
        self._drawn = 0

    def draw(self, episodes: Ints) -> Floats:
        """Shape (n_draws, episodes). An episode that is left out once has ended."""
        place = self._drawn % self._buffer.shape[1]
        if place == 0:
            for episode in episodes:
                self._generators[episode].random(out=self._buffer[episode])
        self._drawn += 1
        return self._buffer[episodes, place].T

"""Three ways to play seeded episodes: on the simulator in batches, on an env, on a vector env."""

from collections.abc import Callable
from typing import Any

import numpy as np

from factored_gym.arrays import Bools, Floats, Ints, column_blocks
from factored_gym.memory import require_memory
from factored_gym.model import FactoredMDP
from factored_gym.observations import check_actions

Actor = Callable[[Any, int], Any]
"""(observation or batch of them, step) -> action or actions."""

_BUFFERED_UNIFORMS = 1 << 22


class Tally:
    """What each episode has earned so far."""

    def __init__(self, seeds: Ints, discount: float, max_steps: int, bar: Any) -> None:
        self.seeds, self.discount, self.max_steps, self.bar = seeds, discount, max_steps, bar
        self.returns, self.totals = np.zeros((2, len(seeds)))
        self.lengths = np.zeros(len(seeds), dtype=np.int64)
        self.illegal_actions = 0

    def add(self, episodes: Any, step: int, rewards: Any) -> None:
        self.returns[episodes] += self.discount**step * rewards
        self.totals[episodes] += rewards
        self.lengths[episodes] += 1


def play_batched(model: FactoredMDP, act: Actor, tally: Tally) -> None:
    """Each episode draws the very numbers that `FactoredEnv.reset(seed=its seed)` would."""
    simulator = model._simulator
    require_memory(32 * 48 * simulator.n_factors, "a batch of episodes")
    for block in column_blocks(len(tally.seeds), max(simulator.n_factors, 64), cells=1 << 17):
        episodes = np.arange(block.start, block.stop)
        streams = _Streams(tally.seeds[block], model.n_variables, tally.max_steps + 1)
        states = simulator.reset(streams.draw(episodes - block.start))
        for step in range(tally.max_steps):
            asked = check_actions(model, act(states.T, step), len(episodes))
            actions = simulator.replace_illegal(states, asked)
            tally.illegal_actions += int(np.count_nonzero(actions != asked))
            states, rewards = simulator.step(states, actions, streams.draw(episodes - block.start))
            tally.add(episodes, step, rewards)
            if simulator.has_terminals:
                running = ~simulator.terminal(states)
                states, episodes = states[:, running], episodes[running]
                if not len(episodes):
                    break
        tally.bar.update(block.stop - block.start)


def play_one_by_one(env: Any, act: Actor, tally: Tally) -> None:
    for episode, seed in enumerate(tally.seeds):
        observation, _ = env.reset(seed=int(seed))
        for step in range(tally.max_steps):
            observation, reward, terminated, truncated, info = env.step(act(observation, step))
            tally.add(episode, step, float(reward))
            tally.illegal_actions += bool(info.get("illegal_action"))
            if terminated or truncated:
                break
        tally.bar.update()


def play_in_waves(envs: Any, act: Actor, tally: Tally) -> None:
    """Only each copy's first episode counts, so neither short episodes nor autoresets weigh in."""
    manual = getattr(envs.metadata.get("autoreset_mode"), "name", "") == "DISABLED"
    for first in range(0, len(tally.seeds), envs.num_envs):
        episodes = first + np.arange(envs.num_envs)
        running: Bools = episodes < len(tally.seeds)
        observations, _ = envs.reset(seed=tally.seeds.take(episodes, mode="wrap").tolist())
        for step in range(tally.max_steps):
            observations, rewards, terminated, truncated, info = envs.step(act(observations, step))
            tally.add(episodes[running], step, np.asarray(rewards)[running])
            tally.illegal_actions += int(np.count_nonzero(info.get("illegal_action", False) & running))
            ended = terminated | truncated
            running &= ~ended
            if not running.any():
                break
            if manual and ended.any():
                observations, _ = envs.reset(options={"reset_mask": ended})
        tally.bar.update(min(envs.num_envs, len(tally.seeds) - first))


class _Streams:
    """One generator for each episode, read many steps at a time."""

    def __init__(self, seeds: Ints, n_variables: int, n_draws: int) -> None:
        self._generators = [np.random.default_rng(int(seed)) for seed in seeds]
        depth = min(n_draws, max(1, _BUFFERED_UNIFORMS // (len(seeds) * n_variables)))
        self._buffer = np.empty((len(seeds), depth, n_variables))
        self._drawn = 0

    def draw(self, episodes: Ints) -> Floats:
        """Shape (variables, episodes). An episode that is left out once has ended."""
        place = self._drawn % self._buffer.shape[1]
        if place == 0:
            for episode in episodes:
                self._generators[episode].random(out=self._buffer[episode])
        self._drawn += 1
        return self._buffer[episodes, place].T

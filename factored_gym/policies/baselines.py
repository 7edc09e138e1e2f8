"""Policies to measure others against: random, myopic, and a task's rule of thumb."""

from collections.abc import Callable
from typing import Any

import numpy as np

from factored_gym.model import FactoredMDP, ModelSource, model_of
from factored_gym.policies.policy import Policy
from factored_gym.simulation import FactoredEnv
from factored_gym.support.arrays import Bools, Ints, column_blocks
from factored_gym.support.checks import check_seed
from factored_gym.support.errors import InputError


class RulePolicy(Policy):
    """A rule of thumb, from states (variables, n) to actions (n,)."""

    def __init__(self, model: FactoredMDP, rule: Callable[[Ints], Ints]) -> None:
        super().__init__(model)
        self._rule = rule

    def act(self, observations: Ints, t: int) -> Ints:
        """The rule's actions."""
        return self._rule(np.ascontiguousarray(observations.T))


class RandomPolicy(Policy):
    """Picks uniformly among the legal actions. `evaluate` reseeds it, so results repeat.

    Args:
        model: A model, or an env that has one.
        seed: None draws a fresh one.

    Raises:
        InputError: If there is no model, or the seed is negative.
    """

    def __init__(self, model: ModelSource, seed: int | None = None) -> None:
        super().__init__(model)
        self.reseed(seed)

    def reseed(self, seed: int | None) -> None:
        """Start the random numbers afresh.

        Args:
            seed: None draws a fresh one.
        """
        self._random = np.random.default_rng(check_seed(seed))

    def act(self, observations: Ints, t: int) -> Ints:
        """A legal action for each observation."""
        network = self.model.network
        if not network.has_preconditions:
            return self._random.integers(self.model.n_actions, size=len(observations))
        return choose_among(network.legal(observations.T, t), self._random)


class MyopicPolicy(Policy):
    """Greedy in the reward of this step, with no foresight. Ties go to the first action.

    Args:
        model: A model, or an env that has one.

    Raises:
        InputError: If there is no model.
    """

    def act(self, observations: Ints, t: int) -> Ints:
        """The best paid legal action for each observation."""
        network, choices = self.model.network, np.empty(len(observations), dtype=np.int64)
        for block in column_blocks(len(observations), len(network.tables) + network.n_actions):
            states = np.ascontiguousarray(observations[block].T)
            gains = np.where(
                network.legal(states, t)[network.choices], network.rewards_by_choice(states, t)[1], -np.inf
            )
            choices[block] = (gains >= gains.max(axis=0) - 1e-12 * network.reward_scale).argmax(axis=0)
        return network.choices[choices]


def heuristic_policy(env: ModelSource) -> Policy:
    """The rule of thumb that a built-in task comes with.

    Args:
        env: The task's env, under any wrappers.

    Returns:
        A policy; docs/tasks.md describes each.

    Raises:
        InputError: If the env has none.
    """
    task = getattr(env, "unwrapped", None)
    if not isinstance(task, FactoredEnv):
        raise InputError(f"{model_of(env)} has no heuristic policy; pass the env of a built-in task")
    return task.heuristic_policy()


def has_heuristic(env: object) -> bool:
    """Whether `heuristic_policy` would give one."""
    task = getattr(env, "unwrapped", None)
    return isinstance(task, FactoredEnv) and type(task).heuristic_policy is not FactoredEnv.heuristic_policy


BASELINES: dict[str, Callable[[Any], Policy]] = {
    "heuristic": heuristic_policy,
    "myopic": MyopicPolicy,
    "random": RandomPolicy,
}


def baselines_of(env: object) -> dict[str, Callable[[Any], Policy]]:
    """The builders of those `BASELINES` that this env has."""
    return {name: build for name, build in BASELINES.items() if name != "heuristic" or has_heuristic(env)}


def choose_among(allowed: Bools, random: np.random.Generator) -> Ints:
    """For each column of a boolean matrix, one of its true rows, uniformly."""
    counts = np.cumsum(allowed, axis=0)
    return (counts > random.random(allowed.shape[1]) * counts[-1]).argmax(axis=0)

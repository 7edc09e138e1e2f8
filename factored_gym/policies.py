"""The interface of this package's policies, and the two baselines that suit any model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from factored_gym.arrays import Floats, Ints, column_blocks
from factored_gym.checks import check_integer, check_seed
from factored_gym.errors import InputError
from factored_gym.model import FactoredMDP, model_of
from factored_gym.observations import check_observations


class Policy:
    """Maps observations of `model` to actions. It is callable, and has Stable-Baselines3's `predict`."""

    batched = True
    """Tells `evaluate` that a batch of observations may be passed at once."""

    def __init__(self, model: FactoredMDP) -> None:
        self.model = model

    def __call__(self, observation: Any, t: int = 0) -> Any:
        """One observation -> an int; an (n, variables) batch -> n actions. `t` counts steps from 0."""
        states, t = check_observations(self.model, observation), check_step(self.model, t)
        if states.ndim == 1:
            return self._act_one(states, t)
        return self._act(np.ascontiguousarray(states.T), t) if len(states) else np.zeros(0, dtype=np.int64)

    def predict(
        self,
        observation: Any,
        state: Any = None,
        episode_start: Any = None,
        deterministic: bool = True,
        *,
        t: int | None = None,
    ) -> tuple[Any, Any]:
        """Returns `(actions, state)`. With a horizon, `state` counts each episode's steps: pass it back."""
        states = check_observations(self.model, observation)
        if np.ndim(observation) == 1 and self.model.n_variables == 1 and self.model.metadata.get("scalar_observations"):
            states = states.reshape(-1, 1)
        if self.model.horizon is None or t is not None:
            return np.asarray(self(states, t or 0)), None
        batch = np.atleast_2d(states)
        steps = np.zeros(len(batch), dtype=np.int64) if state is None else np.array(state[0])
        if episode_start is not None:
            steps[np.broadcast_to(np.asarray(episode_start, dtype=bool), steps.shape)] = 0
        actions = np.empty(len(batch), dtype=np.int64)
        for step in np.unique(steps):
            actions[steps == step] = self(batch[steps == step], int(step))
        return actions.reshape(states.shape[:-1]), (steps + 1,)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.model})"

    def _act(self, states: Ints, t: int) -> Ints:
        """Checked states (variables, n) -> actions (n,)."""
        raise NotImplementedError

    def _act_one(self, state: Ints, t: int) -> int:
        return int(self._act(state[:, None], t)[0])


class RulePolicy(Policy):
    """A hand-written rule from states (variables, n) to actions (n,)."""

    def __init__(self, model: FactoredMDP, rule: Callable[[Ints], Ints]) -> None:
        super().__init__(model)
        self._rule = rule

    def _act(self, states: Ints, t: int) -> Ints:
        return self._rule(states)


class RandomPolicy(Policy):
    """Picks uniformly among the legal actions. `evaluate` reseeds it, so results repeat."""

    def __init__(self, model: Any, seed: int | None = None) -> None:
        super().__init__(model_of(model))
        self.reseed(seed)

    def reseed(self, seed: int | None) -> None:
        self._random = np.random.default_rng(check_seed(seed))

    def _act(self, states: Ints, t: int) -> Ints:
        simulator = self.model._simulator
        if not simulator.has_preconditions:
            return np.asarray(self._random.integers(self.model.n_actions, size=states.shape[1]))
        return choose_among(simulator.legal(states), self._random)


class MyopicPolicy(Policy):
    """Greedy in the reward of this step, with no foresight. Ties go to the first action."""

    def __init__(self, model: Any) -> None:
        super().__init__(model_of(model))

    def _act(self, states: Ints, t: int) -> Ints:
        simulator = self.model._simulator
        distinct, actions = simulator.distinct_actions[0], np.empty(states.shape[1], dtype=np.int64)
        for block in column_blocks(states.shape[1], len(simulator.tables) + self.model.n_actions):
            part = np.ascontiguousarray(states[:, block])
            gains = np.where(simulator.legal(part)[distinct], simulator.reward_gains(part), -np.inf)
            actions[block] = (gains >= gains.max(axis=0) - 1e-12 * simulator.reward_scale).argmax(axis=0)
        return np.asarray(distinct[actions])


def choose_among(allowed: Any, random: np.random.Generator) -> Ints:
    """For each column of a boolean matrix, one of its true rows, uniformly."""
    counts: Floats = np.cumsum(allowed, axis=0)
    return (counts > random.random(allowed.shape[1]) * counts[-1]).argmax(axis=0)


def check_step(model: FactoredMDP, t: Any) -> int:
    """The step whose values apply: always 0 where there is no horizon."""
    step = t if type(t) is int and t >= 0 else check_integer("t", t, 0)
    if model.horizon is None:
        return 0
    if step >= model.horizon:
        raise InputError(
            f"t={step} is out of range: with a horizon of {model.horizon}, expected 0 to {model.horizon - 1}"
        )
    return step

"""Tabular Q-learning."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from factored_gym.agents.protocol import Report
from factored_gym.model import FactoredMDP, model_of
from factored_gym.policies import Policy
from factored_gym.support.arrays import Floats, Ints
from factored_gym.support.checks import check_number
from factored_gym.support.memory import require_memory


@dataclass(frozen=True)
class QLearning:
    """Keeps a row of Q-values for each state that it meets (and each step, with a horizon).

    Args:
        rate_exponent: The n-th update of an entry has the learning rate n^-rate_exponent.
        final_epsilon: Exploration falls from 1 to this over the first half of training.
    """

    rate_exponent: float = 0.6
    final_epsilon: float = 0.1

    def __post_init__(self) -> None:
        check_number("rate_exponent", self.rate_exponent, 0, 1)
        check_number("final_epsilon", self.final_epsilon, 0, 1)

    def fit(self, env: Any, steps: int, seed: int, report: Report) -> Policy:
        model, random = model_of(env), np.random.default_rng(seed)
        rows = min(steps, model.n_states * (model.horizon or 1))
        require_memory(rows * (400 + 8 * model.n_variables + 16 * model.n_actions), "the Q-table")
        policy, updates, mean_reward = _TablePolicy(model, seed), dict[Any, Floats](), 0.0
        (state, _), t = env.reset(seed=seed), 0
        for step in range(1, steps + 1):
            key, legal = policy.key(state, t), np.flatnonzero(model.network.legal(state))
            if key not in policy.table:
                policy.table[key], updates[key] = np.zeros((2, model.n_actions))
            row, epsilon = policy.table[key], max(self.final_epsilon, 1 - 2 * step / steps)
            action = legal[random.integers(len(legal)) if random.random() < epsilon else row[legal].argmax()]
            state, reward, terminated, truncated, _ = env.step(action)
            t += 1
            # Q is kept relative to earning the mean reward for ever, so an untried action starts as an average one.
            mean_reward += (reward - mean_reward) / step
            target = reward - (0 if model.terminals else mean_reward)
            if not terminated and t != model.horizon and (later := policy.table.get(policy.key(state, t))) is not None:
                target += model.discount * later[model.network.legal(state)].max()
            updates[key][action] += 1
            row[action] += (target - row[action]) * updates[key][action] ** -self.rate_exponent
            if terminated or truncated:
                (state, _), t = env.reset(), 0
            report(step, policy)
        return policy


class _TablePolicy(Policy):
    """Greedy in the table; random in a state that it has never met."""

    def __init__(self, model: FactoredMDP, seed: int) -> None:
        super().__init__(model)
        self.table: dict[Any, Floats] = {}
        self.reseed(seed)

    def reseed(self, seed: int) -> None:
        self._random = np.random.default_rng(seed)

    def key(self, state: Ints, t: int) -> Any:
        return state.tobytes(), t if self.model.horizon else 0

    def act(self, observations: Ints, t: int) -> Ints:
        q = self._random.random((len(observations), self.model.n_actions))
        for row, state in enumerate(np.ascontiguousarray(observations)):
            if (known := self.table.get(self.key(state, t))) is not None:
                q[row] = known
        return np.where(self.model.network.legal(observations.T).T, q, -np.inf).argmax(axis=1)

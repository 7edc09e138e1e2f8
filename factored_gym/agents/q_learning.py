"""Tabular Q-learning."""

from dataclasses import dataclass

import numpy as np

from factored_gym.agents.protocol import Report, check_observations_are_states, learning_discount
from factored_gym.model import Env, FactoredMDP, model_of
from factored_gym.policies import Policy
from factored_gym.support.arrays import Floats, Ints
from factored_gym.support.checks import check_number
from factored_gym.support.memory import require_memory

_Key = tuple[bytes, int]  # a state, and the step if there is a horizon

_ROW_OVERHEAD = 400  # bytes: a key, two arrays' headers and two entries of dicts
_EXPLORING_SHARE = 0.5  # of the steps; the rest refine the values where the policy goes


@dataclass(frozen=True)
class QLearning:
    """Keeps a row of Q-values for each state that it meets (and each step, with a horizon).

    A row has an entry for each joint action that some state might allow, so it takes at most 10,000 of those.

    Args:
        rate_exponent: The n-th update of an entry has the learning rate n^-rate_exponent.
        final_epsilon: Exploration falls from 1 to this over the first half of training.
        discount: The one to learn with. By default the model's, or 0.99 if that is 1 and there is no horizon.

    Raises:
        InputError: If an argument is outside [0, 1].

    Example:
        >>> env = gym.make("factored_gym/SysAdminRing-v0", n_machines=2)
        >>> policy = fg.agents.QLearning().fit(env, 5000, 0, lambda steps, policy: None)
        >>> policy([1, 0])  # reboots the machine that is down
        2
    """

    rate_exponent: float = 0.6
    final_epsilon: float = 0.1
    discount: float | None = None

    def __post_init__(self) -> None:
        check_number("rate_exponent", self.rate_exponent, 0, 1)
        check_number("final_epsilon", self.final_epsilon, 0, 1)
        if self.discount is not None:
            check_number("discount", self.discount, 0, 1)

    def check_suitable(self, env: Env, steps: int) -> None:
        """Refuse what `fit` could not take.

        Args:
            env: As for `fit`.
            steps: As for `fit`.

        Raises:
            InputError: If a wrapper changes the shape of the observations.
            MemoryLimitError: If the table could exceed the memory limit, or the joint actions are too many to list.
        """
        check_observations_are_states(env)
        model = model_of(env)
        model.network.require_listed()
        rows = min(steps, model.n_states * (model.horizon or 1))
        require_memory(rows * (_ROW_OVERHEAD + 8 * model.n_variables + 16 * model.network.n_actions), "the Q-table")

    def fit(self, env: Env, steps: int, seed: int, report: Report) -> Policy:
        """Learn from ε-greedy steps among the legal actions.

        Args:
            env: A factored env.
            steps: How many to take.
            seed: For the env and the exploration.
            report: Called after each step, with the steps so far and the policy.

        Returns:
            The policy that is greedy in the table, and random in a state that it has never met.

        Raises:
            InputError: As `check_suitable` does.
        """
        self.check_suitable(env, steps)
        model, random = model_of(env), np.random.default_rng(seed)
        discount = learning_discount(model) if self.discount is None else self.discount
        policy = _TablePolicy(model, seed)
        updates: dict[_Key, Floats] = {}
        mean_reward, t = 0.0, 0
        state, _ = env.reset(seed=seed)
        for step in range(1, steps + 1):
            key = policy.key(state, t)
            if key not in policy.table:
                policy.table[key], updates[key] = np.zeros((2, model.network.n_actions))
            row, legal = policy.table[key], np.flatnonzero(model.network.legal(state, t))
            explores = random.random() < max(self.final_epsilon, 1 - step / (_EXPLORING_SHARE * steps))
            action = legal[random.integers(len(legal)) if explores else row[legal].argmax()]
            state, reward, terminated, truncated, _ = env.step(model.network.as_played(np.array([action]))[0])
            t += 1
            # Q is kept relative to earning the mean reward for ever, so an untried action starts as an average one.
            mean_reward += (float(reward) - mean_reward) / step
            target = float(reward) - (0 if model.terminals else mean_reward)
            if not terminated and t != model.horizon and (later := policy.table.get(policy.key(state, t))) is not None:
                target += discount * later[model.network.legal(state, t)].max()
            updates[key][action] += 1
            row[action] += (target - row[action]) * updates[key][action] ** -self.rate_exponent
            if terminated or truncated:
                state, _ = env.reset()
                t = 0
            report(step, policy)
        return policy


class _TablePolicy(Policy):
    """Greedy in the table; random in a state that it has never met."""

    def __init__(self, model: FactoredMDP, seed: int) -> None:
        super().__init__(model)
        self.table: dict[_Key, Floats] = {}
        self.reseed(seed)

    def reseed(self, seed: int) -> None:
        self._random = np.random.default_rng(seed)

    def key(self, state: Ints, t: int) -> _Key:
        # A wrapper may hand out another dtype than the one that `act` gets.
        return np.asarray(state, dtype=np.int64).tobytes(), t if self.model.horizon else 0

    def act(self, observations: Ints, t: int) -> Ints:
        network = self.model.network
        q = self._random.random((len(observations), network.n_actions))
        for row, state in enumerate(observations):
            if (known := self.table.get(self.key(state, t))) is not None:
                q[row] = known
        return network.as_played(np.where(network.legal(observations.T, t).T, q, -np.inf).argmax(axis=1))

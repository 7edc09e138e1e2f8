"""Simulates a greedy policy during planning: to score it, and to see where it goes."""

from dataclasses import dataclass

import numpy as np

from factored_gym.arrays import Floats, Ints
from factored_gym.evaluation import effective_horizon
from factored_gym.model import FactoredMDP
from factored_gym.planners.exploration import varied_choices
from factored_gym.planners.linear_value import LinearValue
from factored_gym.planners.samples import all_states, compact, numbers_of
from factored_gym.policies import choose_among

_LONGEST_EPISODE = 500
_EXPLORATION_RATES = (0.02, 0.3)
_RESTART_RATE = 0.08


@dataclass(frozen=True)
class Trial:
    scores: Floats
    """Each greedy episode's return, less the part that the plan's own values put down to luck."""
    residuals: Floats
    """For each step, the greedy episodes' mean of max Q - V."""
    visited: Ints
    """The states to learn from, shape (variables, n)."""
    alternatives: Ints
    """Where other actions would have led from there: the values that each choice was weighed against."""


def episode_length(model: FactoredMDP) -> int:
    return model.horizon or min(effective_horizon(model.discount, 0.01), _LONGEST_EPISODE)


def random_return(model: FactoredMDP, episodes: int, random: np.random.Generator) -> float:
    simulator, total = model._simulator, 0.0
    states = simulator.reset(random.random((model.n_variables, episodes)))
    for step in range(episode_length(model)):
        actions = choose_among(simulator.legal(states), random)
        states, rewards = simulator.step(states, actions, random.random(states.shape))
        total += model.discount**step * rewards.mean()
    return total


class _Tabulated(LinearValue):
    """For a model with fewer states than a trial has steps, looking Q up beats computing it."""

    def __init__(self, value: LinearValue) -> None:
        super().__init__(value.basis, value.weights)
        states = all_states(self.model)
        self._values, self._q = value.values(states, 0), value.q_of_choices(states, 0, check=False)

    def values(self, states: Ints, t: int) -> Floats:
        return self._values[numbers_of(self.model, states)]

    def q_of_choices(self, states: Ints, t: int, *, check: bool = True) -> Floats:
        return self._q.take(numbers_of(self.model, states), axis=1)


def try_out(
    value: LinearValue,
    n_greedy: int,
    n_unscored: int,
    n_exploring: int,
    luck: int,
    random: np.random.Generator,
    restarts: Ints,
) -> Trial:
    """Play greedy episodes on the random numbers of the seed `luck`, and ε-greedy ones beside them.

    The ε-greedy ones now and then jump to one of `restarts`. Such states thus enter the sample along with
    what follows from them; least squares is unstable where a sampled state's successors are missing.

    `n_unscored` more greedy episodes have fresh random numbers. If there are any, they stand for the scored
    ones in the sample: values that were fitted to the scored episodes would flatter their own score.

    V(x') - E[V(x') | x, a] has mean zero whatever V is, and the expectation is known exactly.
    Subtracting it leaves the mean return as it is and removes most of its variance.
    """
    model, simulator, actions = value.model, value.model._simulator, value.basis._lookahead.actions
    shared, n, greedy = np.random.default_rng(luck), n_greedy + n_unscored + n_exploring, np.arange(n_greedy)
    is_kept = np.arange(n) >= (n_greedy if n_unscored else 0)

    if model.horizon is None and model.n_states < n * episode_length(model):
        value = _Tabulated(value)

    def uniforms() -> Floats:
        return np.hstack(
            [shared.random((model.n_variables, n_greedy)), random.random((model.n_variables, n - n_greedy))]
        )

    rates = np.concatenate([np.zeros(n - n_exploring), np.geomspace(*_EXPLORATION_RATES, n_exploring)])
    states, running = simulator.reset(uniforms()), np.ones(n, dtype=bool)
    returns, surprises = np.zeros((2, n_greedy))
    values = value.values(states[:, :n_greedy], 0)
    visited, alternatives, residuals = [], [compact(model, states)], np.zeros(episode_length(model))
    for step in range(len(residuals)):
        visited.append(compact(model, states[:, running & is_kept]))
        running &= ~simulator.terminal(states)
        if not running.any():
            break
        t = step if model.horizon else 0
        if simulator.has_preconditions:  # a dead end is an error only where it is reached without a jump
            simulator.legal(states[:, : n - n_exploring])
        q = value.q_of_choices(states, t, check=False)
        choices, exploring = value.best(q), random.random(n) < rates
        others = varied_choices(q, random)
        choices[exploring] = others[exploring]
        # One call steps both the episodes and their alternatives.
        draws = np.hstack([uniforms(), random.random(states.shape)])
        both, rewards = simulator.step(np.hstack([states, states]), actions[np.concatenate([choices, others])], draws)
        states = both[:, :n]
        jumping = n - n_exploring + np.flatnonzero(random.random(n_exploring) < _RESTART_RATE)
        states[:, jumping] = restarts[:, random.integers(restarts.shape[1], size=len(jumping))]
        running[jumping] = True
        alternatives.append(compact(model, both[:, n:][:, running & is_kept]))
        promised, weight = q[choices[greedy], greedy], model.discount**step * running[greedy]
        residuals[step] = np.mean(promised - values)
        last = step + 1 == model.horizon
        values = np.zeros(n_greedy) if last else value.values(states[:, :n_greedy], t + 1 if model.horizon else 0)
        returns += weight * rewards[greedy]
        surprises += weight * (rewards[greedy] + model.discount * values - promised)
    # Poor values would add variance, so subtract only as much as explains the returns.
    spread = surprises.var()
    share = np.clip(np.mean((returns - returns.mean()) * surprises) / spread, 0, 1) if spread > 0 else 0
    return Trial(returns - share * surprises, residuals, np.hstack(visited), np.hstack(alternatives))

"""A small model as the flat arrays that other MDP libraries take."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from factored_gym.arrays import Bools, Floats, Ints, column_blocks
from factored_gym.checks import format_count
from factored_gym.memory import require_memory
from factored_gym.model import model_of
from factored_gym.planners.samples import all_states


@dataclass(frozen=True, eq=False, repr=False)
class FlatMDP:
    """State k is `states[k]`, with the last variable changing fastest.

    Attributes:
        states: Shape (states, variables).
        transitions: Shape (actions, states, states). Terminal states lead to themselves.
        rewards: Shape (states, actions).
        legal: Shape (states, actions).
        start: Shape (states,).
    """

    states: Ints
    transitions: Floats
    rewards: Floats
    legal: Bools
    start: Floats
    discount: float
    horizon: int | None

    def for_quantecon(self) -> tuple[Floats, Floats, float]:
        """`quantecon.markov.DiscreteDP(*flat.for_quantecon())`. Illegal actions earn -inf."""
        return (
            np.where(self.legal, self.rewards, -np.inf),
            np.ascontiguousarray(self.transitions.swapaxes(0, 1)),
            self.discount,
        )

    def for_mdptoolbox(self) -> tuple[Floats, Floats, float]:
        """`mdptoolbox.mdp.PolicyIteration(*flat.for_mdptoolbox())`. An illegal action acts as the first legal one."""
        rows = np.arange(len(self.states))[:, None]
        carried_out = np.where(self.legal, np.arange(self.legal.shape[1]), self.legal.argmax(axis=1)[:, None])
        transitions = self.transitions[carried_out.T, rows.T]
        # That library wants each row to sum to 1 within ten roundings.
        transitions /= transitions.sum(axis=2, keepdims=True)
        return transitions, self.rewards[rows, carried_out], self.discount

    def __repr__(self) -> str:
        return f"FlatMDP({len(self.states):,} states, {len(self.transitions):,} actions)"


def to_arrays(env: Any) -> FlatMDP:
    """List the states of a model, or of an env's model, and multiply its tables out."""
    model = model_of(env)
    simulator, n = model._simulator, model.n_states
    require_memory(8 * model.n_actions * n * n, f"the transition matrices of {format_count(n)} states")
    states = all_states(model)
    ended, legal = simulator.terminal(states), simulator.legal(states, check=False)
    ended |= ~legal.any(axis=0)

    def joint(cells: Ints) -> Floats:
        rows = np.ones((cells.shape[1], 1))
        for own, size in zip(cells, model.sizes, strict=False):
            rows = (rows[:, :, None] * simulator.values[own[:, None, None] + np.arange(size)]).reshape(len(rows), -1)
        return rows

    transitions, rewards = np.empty((model.n_actions, n, n)), np.empty((n, model.n_actions))
    for action in range(model.n_actions):
        cells = simulator.cells(states, np.full(n, action))
        rewards[:, action] = simulator.values.take(cells[model.n_variables :]).sum(axis=0)
        for block in column_blocks(n, n):
            transitions[action, block] = joint(cells[:, block])
    transitions[:, ended], rewards[ended] = 0, 0
    transitions[:, ended, ended] = 1
    start = joint(simulator.start_cells[:, None])[0]
    return FlatMDP(states.T, transitions, rewards, (legal | ended).T, start, model.discount, model.horizon)

"""The approximate linear program's constraints on a sample of states, handed over as they are violated."""

from typing import Any

import numpy as np
from scipy import sparse

from factored_gym.arrays import Floats, Ints, column_blocks
from factored_gym.evaluation import effective_horizon
from factored_gym.memory import require_memory
from factored_gym.model import FactoredMDP
from factored_gym.planners.basis import Basis
from factored_gym.planners.linear_value import LinearValue
from factored_gym.planners.samples import Samples, all_states, uniform_states
from factored_gym.policies import choose_among


def constraint_states(model: FactoredMDP, n: int, random: np.random.Generator) -> Ints:
    """About n distinct states: uniform ones, and random walks from uniform and from start states.

    Uniform states alone leave the program unbounded, since nothing holds up the values of where they lead.
    """
    if model.n_states <= n:
        return all_states(model)
    require_memory(
        32 * n * (model.n_variables + model.n_actions), f"the constraints of {n:,} states", "Lower n_samples."
    )
    simulator, length = model._simulator, min(effective_horizon(model.discount, 0.1), 100)
    walkers = max(1, 3 * n // (8 * length))
    starts = simulator.reset(random.random((model.n_variables, walkers)))
    states = np.hstack([starts, uniform_states(model, walkers, random)])
    parts = [uniform_states(model, max(1, n // 4), random)]
    for _ in range(length):
        parts.append(states)
        actions = choose_among(simulator.legal(states, check=False), random)
        states = simulator.step(states, actions, random.random(states.shape))[0]
    return Samples.of(np.hstack(parts)[:, :n]).states


class SampledProgram:
    """One constraint for each sampled state and legal choice: (γ Bᵃ - H) w ≤ -rᵃ; in a terminal state, -H w ≤ 0."""

    def __init__(self, basis: Basis, states: Ints) -> None:
        self._basis, self._states, self._simulator = basis, states.astype(np.int64), basis.model._simulator
        self._actions = basis._lookahead.actions
        require_memory(32 * len(self._actions) * states.shape[1], f"the constraints of {states.shape[1]:,} states")
        self._ended = self._simulator.terminal(self._states)
        self._exists = self._simulator.legal(self._states, check=False)[self._actions]
        self._exists[:, self._ended | ~self._exists.any(axis=0)] = np.arange(len(self._actions))[:, None] == 0
        self._ended |= ~self._simulator.legal(self._states, check=False).any(axis=0)
        self._taken = np.zeros_like(self._exists)
        self._blocks: list[tuple[Any, Floats]] = []

    @property
    def feature_scales(self) -> Floats:
        if self._basis._functions is None:
            return np.ones(len(self._basis))
        return np.array([np.abs(table.values).max() or 1.0 for table in self._basis._functions])

    def add_violated(self, weights: Floats, threshold: float) -> tuple[float, int]:
        """Take in the worst constraint of the worst states. Returns the largest violation, and how many are new."""
        value = LinearValue(self._basis, weights)
        excess = value.q_of_choices(self._states, 0, check=False) - value.values(self._states, 0)
        waiting = np.where(self._exists & ~self._taken, excess, -np.inf)
        choices, worst = waiting.argmax(axis=0), waiting.max(axis=0)
        columns = np.argsort(-worst, kind="stable")[: 2 * len(self._basis) + 100]
        columns = columns[worst[columns] > threshold]
        self._take(choices[columns], columns)
        return float(excess.max()), len(columns)

    def inequalities(self) -> tuple[Any, Floats]:
        return sparse.vstack([rows for rows, _ in self._blocks], format="csr"), np.concatenate(
            [own for _, own in self._blocks]
        )

    def _take(self, choices: Ints, columns: Ints) -> None:
        basis, simulator, model = self._basis, self._simulator, self._basis.model
        self._taken[choices, columns] = True
        require_memory(100 * int(self._taken.sum()) * len(basis), "the sampled linear program", "Lower n_samples.")
        for block in column_blocks(len(columns), len(basis._conjunctions)):
            states, running = self._states[:, columns[block]], ~self._ended[columns[block]]
            cells = simulator.cells(states, self._actions[choices[block]])
            expected = basis._products(simulator.values.take(cells[basis._variables] + basis._values[:, None]))
            rows = basis._mix(model.discount * running * expected - basis._indicators(states))
            rewards = running * simulator.values.take(cells[model.n_variables :]).sum(axis=0)
            self._blocks.append((sparse.csr_array(rows.T), -rewards))

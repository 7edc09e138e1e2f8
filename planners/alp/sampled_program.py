"""The approximate linear program's constraints on a sample of states, handed over as they are violated."""

import numpy as np
from scipy import sparse

from factored_gym.model import FactoredMDP
from factored_gym.model.enumeration import all_states
from factored_gym.planners.linear import Basis, LinearValue, Samples
from factored_gym.planners.states.uniform import uniform_states
from factored_gym.planners.states.walks import at_random
from factored_gym.simulation import SimulatedEpisodes, effective_horizon, rollout
from factored_gym.support.arrays import Floats, Ints, column_blocks
from factored_gym.support.memory import require_memory

_UNIFORM_SHARE = 0.25  # the walks get most of the sample, since they keep the program bounded
_WALK_TAIL, _LONGEST_WALK = 0.1, 100  # a walk ends where the discount has fallen this far, or after so many steps


def constraint_states(model: FactoredMDP, n: int, random: np.random.Generator) -> Ints:
    """About n distinct states: uniform ones, and random walks from uniform and from start states.

    Uniform states alone leave the program unbounded, since nothing holds up the values of where they lead.
    """
    if model.n_states <= n:
        return all_states(model.sizes)
    require_memory(
        32 * n * (model.n_variables + model.network.n_actions), f"the constraints of {n:,} states", "Lower n_samples."
    )
    network, length = model.network, min(effective_horizon(model.discount, _WALK_TAIL), _LONGEST_WALK)
    n_walkers = max(1, int((1 - _UNIFORM_SHARE) * n / 2) // length)  # of each of the two kinds
    starts = network.start(random.random((network.n_draws, n_walkers)))
    walkers = SimulatedEpisodes.drawing_from(
        network, random, np.hstack([starts, uniform_states(model, n_walkers, random)])
    )
    parts = [uniform_states(model, max(1, int(_UNIFORM_SHARE * n)), random), walkers.states]
    parts += [walkers.states for _ in rollout(walkers, at_random(model, random, check=False), length - 1)]
    return Samples.of(np.hstack(parts)[:, :n]).states


class SampledProgram:
    """One constraint for each sampled state and legal choice: (γ Bᵃ - H) w ≤ -rᵃ; in a terminal state, -H w ≤ 0."""

    def __init__(self, basis: Basis, states: Ints) -> None:
        self._basis, self._states, self._network = basis, states.astype(np.int64), basis.model.network
        self._actions = basis.model.network.choices
        require_memory(32 * len(self._actions) * states.shape[1], f"the constraints of {states.shape[1]:,} states")
        self._ended = self._network.is_final(self._states)
        self._exists = self._network.legal(self._states, check=False)[self._actions]
        self._exists[:, self._ended] = np.arange(len(self._actions))[:, None] == 0
        self._taken = np.zeros_like(self._exists)
        self._blocks: list[tuple[sparse.csr_array, Floats]] = []

    @property
    def feature_scales(self) -> Floats:
        """Each feature's largest absolute value."""
        if self._basis.functions is None:
            return np.ones(len(self._basis))
        return np.array([np.abs(table.values).max() or 1.0 for table in self._basis.functions])

    def add_violated(self, weights: Floats, threshold: float) -> tuple[float, int]:
        """Take in the worst constraint of the worst states. Returns the largest violation, and how many are new."""
        value = LinearValue(self._basis, weights)
        excess = value.q(self._states, 0, check=False).by_choice() - value.values(self._states, 0)
        waiting = np.where(self._exists & ~self._taken, excess, -np.inf)
        choices, worst = waiting.argmax(axis=0), waiting.max(axis=0)
        columns = np.argsort(-worst, kind="stable")[: 2 * len(self._basis) + 100]
        columns = columns[worst[columns] > threshold]
        self._take(choices[columns], columns)
        return float(excess.max()), len(columns)

    def inequalities(self) -> tuple[sparse.csr_array, Floats]:
        """A and b of  A w ≤ b,  for the constraints taken in so far."""
        matrices, limits = zip(*self._blocks, strict=True)
        return sparse.vstack(matrices, format="csr"), np.concatenate(limits)

    def _take(self, choices: Ints, columns: Ints) -> None:
        basis, network, model = self._basis, self._network, self._basis.model
        self._taken[choices, columns] = True
        require_memory(100 * int(self._taken.sum()) * len(basis), "the sampled linear program", "Lower n_samples.")
        for block in column_blocks(len(columns), len(basis.conjunctions)):
            states, running = self._states[:, columns[block]], ~self._ended[columns[block]]
            actions = self._actions[choices[block]]
            expected = basis.lookahead.expectation.after(states, actions)
            rows = basis.mix(model.discount * running * expected - basis.indicators(states))
            rewards = running * network.expected_rewards(states, actions)
            self._blocks.append((sparse.csr_array(rows.T), -rewards))

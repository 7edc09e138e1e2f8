"""A small model as the flat arrays that other MDP libraries take."""

from dataclasses import dataclass

import numpy as np

from factored_gym.model import ModelSource, model_of
from factored_gym.model.enumeration import all_states, numbers_of
from factored_gym.model.expectation import Outcomes
from factored_gym.policies.policy import check_step
from factored_gym.support.arrays import Bools, Floats, Ints, column_blocks
from factored_gym.support.checks import format_count
from factored_gym.support.errors import InputError
from factored_gym.support.memory import refuses_when_out_of_memory, require_memory


@dataclass(frozen=True, eq=False, repr=False)
class FlatMDP:
    """State k is `states[k]`, with the last variable changing fastest. Joint action k is `model.list_actions()[k]`.

    Attributes:
        states: Shape (states, variables).
        transitions: Shape (actions, states, states). Terminal states lead to themselves.
        rewards: Shape (states, actions).
        legal: Shape (states, actions).
        start: Shape (states,).
        discount: The model's.
        horizon: The model's.
    """

    states: Ints
    transitions: Floats
    rewards: Floats
    legal: Bools
    start: Floats
    discount: float
    horizon: int | None

    def for_quantecon(self) -> tuple[Floats, Floats, float]:
        """The arguments of `quantecon.markov.DiscreteDP`.

        Returns:
            The rewards, with -inf for illegal actions; the transitions as (states, actions, states); the discount.
        """
        return (
            np.where(self.legal, self.rewards, -np.inf),
            np.ascontiguousarray(self.transitions.swapaxes(0, 1)),
            self.discount,
        )

    def for_mdptoolbox(self) -> tuple[Floats, Floats, float]:
        """The arguments of `mdptoolbox.mdp.PolicyIteration` and its kin.

        Returns:
            The transitions, the rewards and the discount. An illegal action acts as the first legal one.
        """
        rows = np.arange(len(self.states))[:, None]
        carried_out = np.where(self.legal, np.arange(self.legal.shape[1]), self.legal.argmax(axis=1)[:, None])
        transitions = self.transitions[carried_out.T, rows.T]
        # That library wants each row to sum to 1 within ten roundings.
        transitions /= transitions.sum(axis=2, keepdims=True)
        return transitions, self.rewards[rows, carried_out], self.discount

    def __repr__(self) -> str:
        return f"FlatMDP({len(self.states):,} states, {len(self.transitions):,} actions)"


@refuses_when_out_of_memory
def to_arrays(env: ModelSource, t: int | None = None) -> FlatMDP:
    """List the states of a model, and multiply its tables out.

    Args:
        env: A model, or an env that has one.
        t: For a model that reads `fg.STEP`, and so has other arrays at each step: the step, from 0.

    Returns:
        Dense arrays. A reward that reads what is drawn in the step has become its expectation.

    Raises:
        InputError: If the model needs `t`, and it is missing or out of range.
        MemoryLimitError: If actions × states² numbers exceed the memory limit.

    Example:
        >>> to_arrays(fg.envs.sysadmin_model(3)).transitions.shape
        (4, 8, 8)
    """
    model = model_of(env)
    network, outcomes, n = model.network, Outcomes(model.network), model.n_states
    if t is None and network.step_classes.any():
        raise InputError(
            "this model reads fg.STEP, so its arrays differ from step to step; call to_arrays(model, t=...)"
        )
    t, shown = check_step(model, t or 0), network.shown_actions()[1]
    require_memory(8 * len(shown) * n * n, f"the transition matrices of {format_count(n)} states")
    states = all_states(model.sizes)
    transitions, start = np.zeros((network.n_actions, n, n)), np.zeros(n)
    shared, gains = network.rewards_by_choice(states, t, exact=True)
    rewards = np.ascontiguousarray((shared + gains)[network.choice_of_action].T)
    for action in range(network.n_actions):
        actions = np.full(n, action)
        for block in column_blocks(n, n):
            sources, following, chances = outcomes.expand(states[:, block], actions[block], t)
            transitions[action, block.start + sources, numbers_of(model.sizes, following)] = chances
    ended = network.is_final(states, t)
    transitions[:, ended], rewards[ended] = 0, 0
    transitions[:, ended, ended] = 1
    starts, chances = outcomes.starts()
    start[numbers_of(model.sizes, starts)] = chances
    legal = network.legal(states, t, check=False) | ended
    if model.spaces.is_joint:  # an action that no state allows stays where it is
        transitions, rewards = transitions[shown], np.where(shown < 0, 0, rewards[:, shown])
        transitions[shown < 0], legal = np.eye(n), np.where(shown[:, None] < 0, ended, legal[shown])
    return FlatMDP(states.T, transitions, rewards, legal.T, start, model.discount, model.horizon)

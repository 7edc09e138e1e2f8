"""Models from Gymnasium envs that publish their transition table, as the toy-text tasks do."""

from typing import Any

import gymnasium as gym
import numpy as np

from factored_gym.model import FactoredMDP, Reward, Terminal, Transition
from factored_gym.model.tabulation import BYTES_PER_CELL
from factored_gym.support.errors import InputError, ModelError
from factored_gym.support.memory import require_memory


def from_gymnasium(
    env: Any, discount: float | None = None, horizon: int | None = None, *, start: Any = None
) -> FactoredMDP:
    """The model of an env with a table `P[state][action] = [(probability, next state, reward, terminated)]`.

    The model has one variable, "state", whose values are the env's observations, so a plan's policy runs
    in the env itself. One more value stands for "the episode has ended". Rewards are the table's
    expectations for each state and action. The env's wrappers, its time limit too, are not part of the model.

    Args:
        env: FrozenLake, Taxi, CliffWalking or the like.
        discount: The model's discount.
        horizon: Plan for exactly so many steps, for instance the env's time limit.
        start: A state or a distribution. By default the env's `initial_state_distrib`.
    """
    core: Any = getattr(env, "unwrapped", None)
    if not isinstance(core, gym.Env) or not hasattr(core, "P"):
        raise InputError(f"{env!r} has no transition table P, so it has no model to import")
    core, spaces = env.unwrapped, (core.observation_space, core.action_space)
    if not all(isinstance(space, gym.spaces.Discrete) and space.start == 0 for space in spaces):
        raise InputError(f"expected Discrete observations and actions that start at 0, got {spaces}")
    if getattr(core, "fickle_passenger", False):
        raise ModelError("a fickle passenger changes destination outside the table P, so P is not this env's model")
    n, n_actions = int(core.observation_space.n), int(core.action_space.n)
    require_memory((8 + BYTES_PER_CELL) * n_actions * (n + 1) ** 2, f"the tables of {n:,} states")
    tables, rewards = np.zeros((n_actions, n + 1, n + 1)), np.zeros((n_actions, n + 1))
    tables[:, n, n] = 1
    for state, action in np.ndindex(n, n_actions):
        try:
            for probability, following, reward, terminated in core.P[state][action]:
                if not 0 <= following < n or not probability >= 0:
                    raise ValueError(f"next state {following} with probability {probability}")
                tables[action, state, n if terminated else following] += probability
                rewards[action, state] += probability * reward
        except (LookupError, TypeError, ValueError) as error:
            raise ModelError(
                f"P[{state}][{action}]: expected a list of (probability, next state below {n}, reward, "
                f"terminated), but met {error!r}"
            ) from None
    start = getattr(core, "initial_state_distrib", None) if start is None else start
    if start is None:
        raise InputError("the env has no initial_state_distrib; pass start=, a state or a distribution")
    actions = [str(action) for action in range(n_actions)]
    return FactoredMDP(
        variables={"state": n + 1},
        actions=actions,
        transitions=[Transition("state", ["state"], tables[0], dict(zip(actions[1:], tables[1:], strict=True)))],
        rewards=[Reward(["state"], rewards[0], dict(zip(actions[1:], rewards[1:], strict=True)))],
        start={"state": np.append(start, 0) if np.ndim(start) == 1 else start},
        discount=discount,
        horizon=horizon,
        terminals=[Terminal(["state"], np.arange(n + 1) == n)],
        name=core.spec.id if core.spec else type(core).__name__,
        metadata={"scalar_observations": n},
    )

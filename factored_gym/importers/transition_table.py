"""Models from Gymnasium envs that publish their transition table, as the toy-text tasks do."""

from array import array
from collections.abc import Callable

import gymnasium as gym
import numpy as np
from numpy.typing import ArrayLike

from factored_gym.importers.table_wrappers import Table, TableSource, check_wrappers, declares, layers_of
from factored_gym.model import Env, FactoredMDP, Reward, Terminal, Transition
from factored_gym.model.declarations import TableLike
from factored_gym.support.arrays import Floats, sparse_rows
from factored_gym.support.errors import InputError, ModelError
from factored_gym.support.memory import refuses_when_out_of_memory

MOST_DENSE_STATES = 1024
"""Up to here an action's table is a plain array, of at most 8 MiB. Beyond, it is a SciPy sparse array."""


@refuses_when_out_of_memory
def from_gymnasium(
    env: Env, discount: float | None = None, horizon: int | None = None, *, start: ArrayLike | None = None
) -> FactoredMDP:
    """The model of an env with a table `P[state][action] = [(probability, next state, reward, terminated)]`.

    The model has one variable, "state", whose values are the env's observations, so a plan's policy runs
    in the env itself. One more value stands for "the episode has ended". Rewards are the table's
    expectations for each state and action. The env's time limit is not part of the model.

    The outermost `P` is used, so a wrapper may bring its own. `TransformReward` and `ClipReward` are applied to it.
    If another wrapper could change the game, a copy of the env is played for a moment: the env is refused if it
    departs from the table, and otherwise imported with a warning.

    Args:
        env: FrozenLake, Taxi, CliffWalking or the like.
        discount: The model's discount. 1 means the total reward until the end.
        horizon: Plan for exactly so many steps, for instance the env's time limit.
        start: A state or a distribution. By default the env's `initial_state_distrib`.

    Returns:
        The model. Its tables are sparse if the env has more than 1,024 states.

    Raises:
        InputError: If the env has no table, no start, or other than `Discrete` spaces.
        ModelError: If the table is malformed, or the env does not follow it.

    Example:
        >>> model = fg.from_gymnasium(gym.make("FrozenLake-v1"), discount=0.99)
        >>> round(Exact().plan(model).start_value, 3)
        0.542
    """
    source = TableSource.of(env)
    if source.owner is env.unwrapped and getattr(source.owner, "fickle_passenger", False):
        raise ModelError("a fickle passenger changes destination outside the table P, so P is not this env's model")
    declared = [layer for layer in layers_of(env) if declares(layer, "initial_state_distrib")]
    if start is None and not declared:
        raise InputError("the env has no initial_state_distrib; pass start=, a state or a distribution")
    chosen = declared[0].get_wrapper_attr("initial_state_distrib") if start is None else start
    model = _model(source, discount, horizon, chosen, transform_rewards=bool(source.reward_functions))
    check_wrappers(source, model.start["state"] if start is None else None)
    return model


def import_like(model: FactoredMDP, env: Env) -> FactoredMDP:
    """Internal: the model of the env's table, imported in the way that `model` was, for comparing the two."""
    transformed = bool(model.metadata.get("transformed_rewards"))
    return _model(TableSource.of(env), model.discount, model.horizon, 0, transform_rewards=transformed)


def _model(
    source: TableSource, discount: float | None, horizon: int | None, start: ArrayLike, *, transform_rewards: bool
) -> FactoredMDP:
    spaces = source.owner.observation_space, source.owner.action_space
    sizes = [int(space.n) for space in spaces if isinstance(space, gym.spaces.Discrete) and space.start == 0]
    if len(sizes) < len(spaces):
        raise InputError(f"expected Discrete observations and actions that start at 0, got {spaces}")
    n_states, n_actions = sizes
    pay = source.paid if transform_rewards else float
    tables, rewards = zip(*(_tabulate(source.table, n_states, a, pay) for a in range(n_actions)), strict=True)
    actions, core = [str(action) for action in range(n_actions)], source.owner.unwrapped
    return FactoredMDP(
        variables={"state": n_states + 1},
        actions=actions,
        transitions=[Transition("state", ["state"], tables[0], dict(zip(actions[1:], tables[1:], strict=True)))],
        rewards=[Reward(["state"], rewards[0], dict(zip(actions[1:], rewards[1:], strict=True)))],
        start={"state": np.append(start, 0) if np.ndim(start) == 1 else start},
        discount=discount,
        horizon=horizon,
        terminals=[Terminal(["state"], np.arange(n_states + 1) == n_states)],
        name=core.spec.id if core.spec else type(core).__name__,
        metadata={"scalar_observations": n_states} | ({"transformed_rewards": True} if transform_rewards else {}),
    )


def _tabulate(table: Table, n_states: int, action: int, pay: Callable[[float], float]) -> tuple[TableLike, Floats]:
    """One action's transition matrix and expected rewards, with the state "ended" last."""
    ended = n_states
    rows, columns, chances = array("i", [ended]), array("i", [ended]), array("d", [1])
    rewards = np.zeros(n_states + 1)
    for state in range(n_states):
        try:
            for probability, following, reward, terminated in table[state][action]:
                if not 0 <= following < n_states or not probability >= 0:
                    raise ValueError(f"next state {following} with probability {probability}")
                rows.append(state)
                columns.append(ended if terminated else following)
                chances.append(probability)
                rewards[state] += probability * pay(reward)
        except (LookupError, TypeError, ValueError) as error:
            raise ModelError(
                f"P[{state}][{action}]: expected a list of (probability, next state below {n_states}, reward, "
                f"terminated), but met {error!r}"
            ) from None
    matrix = sparse_rows((chances, (rows, columns)), (n_states + 1, n_states + 1))
    return matrix if n_states > MOST_DENSE_STATES else matrix.toarray(), rewards

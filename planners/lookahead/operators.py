"""The two operators from which a planner can be composed: the Bellman backup, and the greedy policy."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from factored_gym.model import FactoredMDP, ModelSource, Observations, model_of
from factored_gym.planners.lookahead.base import Lookahead
from factored_gym.planners.lookahead.greedy import GreedyPolicy
from factored_gym.planners.lookahead.kinds import lookahead_of
from factored_gym.planners.values import FunctionValue
from factored_gym.policies import Policy
from factored_gym.policies.policy import check_step
from factored_gym.support.errors import InputError

if TYPE_CHECKING:
    from factored_gym.planners.plan import Plan


def backup(value: "Plan | Callable[..., ArrayLike]", model: ModelSource, states: Observations, t: int = 0) -> Any:
    """One Bellman backup:  (T V)(x) = max_a R(x, a) + γ E[V(x') | x, a],  over the legal actions.

    A plan for this model brings its own Q-values. For a function, the reward is exact, and the next value is too if a
    step has at most 256 outcomes; otherwise it is a mean over 32 to 256 fixed scenarios. Among more than 512 joint
    actions the maximum is that of a local search. Terminal states are worth 0, as is what follows the last step.

    Args:
        value: A plan, or a function from a batch of observations, shape (n, variables), to n values. If the function
            declares `t`, it gets the step of those observations.
        model: A model, or an env that has one.
        states: One observation, or a batch of n.
        t: The step of `states`, from 0. It matters only with a horizon.

    Returns:
        A float for one observation, and n values for a batch.

    Raises:
        InputError: If an argument is out of range, the plan has other variables, or the function does not return a
            finite number for each row.
        ModelError: If one of the states allows no action.

    Example:
        >>> model = fg.envs.sysadmin_model(3)
        >>> backup(lambda states: np.zeros(len(states)), model, [[1, 1, 1], [0, 0, 0]]).tolist()
        [4.0, 0.0]
    """
    model = model_of(model)
    observations = model.spaces.check_observations(states)
    batch = np.ascontiguousarray(np.atleast_2d(observations).T)
    t = check_step(model, t)
    lookahead = _lookahead(value, model)
    model.network.masks(batch, t)  # refuses a state that allows no action
    values = lookahead.greedy(batch, t)[1] if batch.size else np.zeros(0)
    return float(values[0]) if observations.ndim == 1 else values


def greedy_policy(value: "Plan | Callable[..., ArrayLike]", model: ModelSource) -> Policy:
    """The policy that takes the action which attains `backup`. A state always gets the same action.

    Args:
        value: As for `backup`.
        model: A model, or an env that has one.

    Returns:
        The policy.

    Raises:
        InputError: If `value` is neither a plan with the model's variables nor a function.

    Example:
        >>> policy = greedy_policy(lambda states: states.sum(axis=1), fg.envs.sysadmin_model(3))
        >>> policy([1, 0, 1])  # reboots machine 1
        2
    """
    return GreedyPolicy(_lookahead(value, model_of(model)))


def _lookahead(value: Any, model: FactoredMDP) -> Lookahead:
    if isinstance(own := getattr(value, "lookahead", None), Lookahead):
        if own.model is model or own.model.same_process(model):
            return own
        if list(own.model.variables.items()) != list(model.variables.items()):
            raise InputError(f"the plan was made for other variables: those of {own.model}. Try plan.transfer(model)")
        if own.model.horizon not in (None, model.horizon):
            raise InputError(f"the plan's values are for a horizon of {own.model.horizon}, which the model lacks")
        return lookahead_of(FunctionValue(model, value.value))
    if isinstance(value, Policy) or not callable(value):
        raise InputError(f"value must be a plan, or a function from a batch of observations to values, got {value!r}")
    return lookahead_of(FunctionValue(model, value))

"""The paper's bounds, its sample size, and its auxiliary MDP."""

import math

import numpy as np
from numpy.typing import ArrayLike

from factored_gym.model import FactoredMDP, ModelSource, Observations, Reward, Transition, model_of
from factored_gym.model.enumeration import all_states
from factored_gym.planners import projections
from factored_gym.planners.values.linear import Basis, BasisLike, make_basis
from factored_gym.support.checks import check_integer, check_number
from factored_gym.support.errors import InputError
from factored_gym.support.memory import require_memory


def contraction_factor(
    env: ModelSource,
    basis: BasisLike,
    projection: projections.ProjectionLike = "normalized",
    samples: Observations | None = None,
    *,
    norm_bound: float | None = None,
) -> float:
    """γ max_a ‖Bᵃ G‖∞ on a sample. Below 1, the sampled iteration is a contraction and converges.

    If the model reads `fg.STEP`, the maximum is over the steps too.

    Args:
        env: An env or a model.
        basis: As for `FVI`; scopes get one-hot features.
        projection: A linear one.
        samples: Observations; all states by default.
        norm_bound: The ‖H‖∞ of the normalisation. By default a bound over all states, as in `FVI`.

    Returns:
        The factor.

    Raises:
        InputError: If the projection is not linear, or the model is too wide for exact expectations.
        MemoryLimitError: If there are too many states, or too many joint actions to list.
    """
    model, linear = model_of(env), projections.resolve(projection)
    if not isinstance(linear, projections.LinearProjection):
        raise InputError(f"the contraction factor needs a linear projection, and {linear.name} is not one")
    features, network = _exact_features(model, basis), model.network
    states = all_states(model.sizes).T if samples is None else np.atleast_2d(model.spaces.check_observations(samples))
    require_memory(16 * len(states) ** 2, f"the contraction factor on {len(states):,} states", "Pass fewer samples.")
    matrix = linear.matrix(features.features(states), features.norm_bound if norm_bound is None else norm_bound)
    actions, largest = network.as_played(network.choices), 0.0
    for t in np.unique(network.step_classes).tolist():
        counted = network.legal(states.T, t, check=False)[network.choices] & ~network.terminal(states.T, t)
        for action, rows in zip(actions, counted, strict=True):
            norms = np.abs(features.backprojection(states, action, t)[rows] @ matrix).sum(axis=1)
            largest = max(largest, float(norms.max(initial=0)))
    return model.discount * largest


def error_bound(
    features: ArrayLike,
    optimal_values: ArrayLike,
    discount: float,
    projection: projections.ProjectionLike = "normalized",
) -> float:
    """The second lemma:  ‖H w* - v*‖∞ ≤ ‖H G v* - v*‖∞ / (1 - γ),  for the fixed point w* on all states.

    Args:
        features: H, shape (states, features).
        optimal_values: v*, shape (states,).
        discount: γ, below 1.
        projection: G.

    Returns:
        The right-hand side.

    Raises:
        InputError: If the projection is not known to be a non-expansion, for which alone the lemma holds.
    """
    rule = projections.resolve(projection)
    if not rule.guarantees_convergence:
        raise InputError(f"the bound holds only for non-expansions, and {rule.name} is not known to be one")
    if check_number("discount", discount, 0, 1) == 1:
        raise InputError("the bound needs a discount below 1")
    weights = rule(features, optimal_values)
    return float(np.abs(np.asarray(features) @ weights - np.asarray(optimal_values)).max()) / (1 - discount)


def sample_size(n_variables: int, epsilon: float, delta: float, constant: float) -> int:
    """The theorem's  Ξ (m²/ε²) log(m/δ)  samples, for weights within ε with probability 1 - δ.

    The paper gives no value for the constant Ξ, so the result tells how the need scales, not what it is.

    Args:
        n_variables: m.
        epsilon: ε.
        delta: δ, between 0 and 1.
        constant: Ξ.

    Returns:
        The number of samples, rounded up.

    Raises:
        InputError: If an argument is out of range.
    """
    m = check_integer("n_variables", n_variables)
    epsilon = check_number("epsilon", epsilon, 1e-100)
    delta = check_number("delta", delta, 0, 1, exclusive=True)
    return math.ceil(check_number("constant", constant, 0, exclusive=True) * (m / epsilon) ** 2 * math.log(m / delta))


def auxiliary_mdp(env: ModelSource, basis: BasisLike, *, as_printed: bool = False) -> FactoredMDP:
    """The appendix's MDP, on which exact value iteration is FVI with N(Hᵀ) on all states.

    Its first K states are the features, and their optimal values are that FVI's weights. A feature draws a
    state x with probability proportional to H[x, k]; there the agent acts; and the next state x' draws a
    feature with probability proportional to H[x', k']. Each half of that cycle is a step, with discount √γ.

    The features must be non-negative, with the same sum B in every state, as one-hot scopes are. Rewards
    are divided by B, which the paper takes to be 1.

    Args:
        env: A model, or an env that has one.
        basis: As for `FVI`; scopes get one-hot features.
        as_printed: Give the paper's model: the K features alone, with transitions N(Hᵀ) Pᵃ H. The agent must then
            act before x is drawn, so its values fall short of the weights unless one action is best in all the
            states that a feature covers.

    Returns:
        A model with one variable. Joint actions become plain ones, in the order of `list_actions`.

    Raises:
        InputError: If the features do not cover uniformly, or the model has preconditions, constraints, terminal
            conditions, `fg.STEP` or the average criterion, or is too wide for exact expectations.
        MemoryLimitError: If there are too many states, or too many joint actions to list.
    """
    model = model_of(env)
    if model.network.has_preconditions or model.terminals or model.discount == 0:
        raise InputError(
            "the auxiliary MDP needs a positive discount, and no constraints, preconditions or terminal conditions"
        )
    if model.network.reads_step:
        raise InputError("the auxiliary MDP needs the same tables in every step, and this model reads fg.STEP")
    if model.criterion == "average":
        raise InputError("the auxiliary MDP needs a discount or a horizon, not criterion='average'")
    features, states, network = _exact_features(model, basis), all_states(model.sizes), model.network
    k, n = len(features), states.shape[1]
    size = k if as_printed else k + n
    require_memory(32 * model.n_actions * size**2, f"an auxiliary MDP of {size:,} states")
    matrix = features.features(states.T)
    cover = matrix.sum(axis=1)
    if matrix.min() < 0 or not matrix.any(axis=0).all() or not np.allclose(cover, cover[0], rtol=1e-9, atol=0):
        raise InputError(
            "the basis must cover uniformly: non-negative features, none zero, with the same sum in every state"
        )
    posterior, steps = (matrix / matrix.sum(axis=0)).T, 1 if as_printed else 2
    tables, rewards = {}, {}
    actions = model.list_actions()
    names = model.actions or [str(model.decode_action(action)) for action in actions]
    for number, (action, name) in enumerate(zip(actions, names, strict=True)):
        earned = network.expected_rewards(states, np.full(n, number)) / cover[0]
        observed = features.backprojection(states.T, action) / cover[0]
        if as_printed:
            tables[name], rewards[name] = posterior @ observed, posterior @ earned
        else:
            tables[name] = np.block([[np.zeros((k, k)), posterior], [observed, np.zeros((n, n))]])
            rewards[name] = np.concatenate([np.zeros(k), earned / model.discount**0.5])
    return FactoredMDP(
        variables={"state": size},
        actions=names,
        transitions=[Transition("state", ["state"], tables[names[0]], tables)],
        rewards=[Reward(["state"], rewards[names[0]], rewards)],
        start={"state": np.pad(features.means(list(model.start.values())) / cover[0], (0, size - k))},
        discount=model.discount ** (1 / steps),
        horizon=model.horizon and steps * model.horizon,
        name="auxiliary MDP",
    )


def _exact_features(model: FactoredMDP, basis: BasisLike) -> Basis:
    """One-hot features, for a model whose Bᵃ can be had exactly for every action."""
    model.network.require_listed()
    features = make_basis(model, basis, one_hot=True)
    if features.lookahead.is_sampled:
        raise InputError("this needs exact expectations, and in this model too many draws are shared for that")
    return features

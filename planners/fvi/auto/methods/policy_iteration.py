"""One round's fit by policy iteration: solve for the values of a policy, and take their greedy policy next.

Least-squares temporal differences (LSTD) makes the Bellman residual orthogonal to the features. With a discount near
1 that is unstable unless the sample is exactly the policy's own. Minimising the residual's square is always stable,
and flattens the values. The equations here are a mixture of the two.
"""

import numpy as np

from factored_gym.planners.fvi.auto.tuning import TUNING
from factored_gym.planners.lookahead import LinearLookahead
from factored_gym.planners.plan.records import Run
from factored_gym.planners.values.linear import Basis, LinearValue, Samples
from factored_gym.planners.values.linear.regression import cross_products, indicators_of
from factored_gym.support.arrays import Floats, Ints
from factored_gym.support.memory import require_memory


def iterate_policies(basis: Basis, samples: Samples, start: LinearValue, discount: float, most: int) -> Run:
    """Evaluate `start`'s greedy policy at this discount, and improve on it up to `most` times in all.

    The weights are scaled so that Q under the model's discount is that under this one. `residuals` holds the share of
    the sample whose action changed.
    """
    model, states, counts = basis.model, samples.states, samples.counts
    require_memory(32 * len(basis.conjunctions) * len(samples), "policy iteration", "Lower n_samples or max_features.")
    features, goes_on = basis.mix(indicators_of(basis, samples).astype(float)), ~model.network.is_final(states, 0)
    scale = discount / model.discount if discount else 1.0
    actions, changes = _greedy(start, states), list[float]()
    while True:
        expected = basis.mix(basis.lookahead.expectation.after(states, actions, 0)) * goes_on
        rewards = np.where(
            goes_on, LinearLookahead(LinearValue(basis, np.zeros(len(basis)))).q_value(states, actions, 0), 0
        )
        weights = scale * _evaluate(features, features - discount * expected, rewards, counts)
        earlier, actions = actions, _greedy(LinearValue(basis, weights), states)
        changes.append(float(np.average((actions != earlier).reshape(len(counts), -1).any(axis=1), weights=counts)))
        if not changes[-1] or len(changes) == most:
            return Run(weights, changes, "converged")


def _greedy(value: LinearValue, states: Ints) -> Ints:
    blocks = value.basis.lookahead.blocks(states.shape[1])
    lookahead = LinearLookahead(value)
    return np.concatenate(
        [lookahead.q(states[:, block], 0, check=False).greedy(lookahead.rounding)[0] for block in blocks]
    )


def _evaluate(features: Floats, differences: Floats, rewards: Floats, counts: Ints) -> Floats:
    """The weights w for which rewards - wᵀ differences is orthogonal to a mixture of both kinds of row."""
    tests = TUNING.lstd_share * features + (1 - TUNING.lstd_share) * differences
    matrix = cross_products(tests, differences, counts)
    norms = np.sqrt(np.abs(matrix.diagonal()))
    norms[norms == 0] = 1
    matrix = matrix / np.outer(norms, norms) + TUNING.policy_ridge * np.eye(len(norms))
    return np.linalg.solve(matrix, tests @ (counts * rewards) / norms) / norms

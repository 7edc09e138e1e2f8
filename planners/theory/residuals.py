"""The Bellman error  max_x |T V(x) - V(x)|  of a plan, over all states where that can be had."""

import math
from dataclasses import dataclass

import numpy as np

from factored_gym.planners.elimination.bellman_factors import BellmanFactors
from factored_gym.planners.elimination.bucket_tree import BucketTree, Scope, TooWideError, widen
from factored_gym.planners.linear import Basis
from factored_gym.planners.plan import Plan
from factored_gym.planners.states.uniform import uniform_states
from factored_gym.support.arrays import Floats, Ints, column_blocks
from factored_gym.support.checks import check_choice, check_integer, check_seed
from factored_gym.support.errors import InputError

_MOST_CELLS, _MOST_WORK = 1 << 16, 5e9  # of one table, and of all eliminations: some seconds


@dataclass(frozen=True)
class BellmanError:
    """The result of `bellman_error`.

    Attributes:
        value: The largest |T V(x) - V(x)| that was found.
        method: "elimination" or "enumeration", which cover all states, or "sampled", which can only fall short.
        discount: The model's.
    """

    value: float
    method: str
    discount: float

    @property
    def exact(self) -> bool:
        """Whether it covers all states."""
        return self.method != "sampled"

    @property
    def value_error_bound(self) -> float | None:
        """A bound on ‖V - V*‖∞; None for a sampled error."""
        return self.value / (1 - self.discount) if self.exact else None

    @property
    def policy_loss_bound(self) -> float | None:
        """A bound on what the greedy policy loses in any state; None for a sampled error."""
        return 2 * self.value / (1 - self.discount) if self.exact else None


def bellman_error(plan: Plan, method: str = "auto", n_samples: int = 100_000, seed: int | None = 0) -> BellmanError:
    """The Bellman error of an FVI or ALP plan's linear function, whose backup in a terminal state is 0.

    Args:
        plan: For a discounted model without a horizon.
        method: "elimination"; "sampled", on uniform states; or "auto", which eliminates if the width allows.
        n_samples: The size of the sample. A model with no more states than that is enumerated.
        seed: For the sample.

    Returns:
        The error, with the bounds that follow from it.

    Raises:
        InputError: If the plan is of another kind, or too wide for method="elimination".
    """
    check_choice("method", method, ["auto", "elimination", "sampled"])
    if not isinstance(plan, Plan):
        raise InputError(f"bellman_error needs a plan, got {plan!r}")
    n_samples, model = check_integer("n_samples", n_samples), plan.model
    if plan.basis is None or model.horizon is not None:
        raise InputError("bellman_error needs an FVI or ALP plan for a model without a horizon")
    if method != "sampled":
        try:
            return BellmanError(
                _eliminated(plan.basis, plan.basis.coefficients(plan.weights)), "elimination", model.discount
            )
        except TooWideError as error:
            if method == "elimination":
                raise InputError(f"the plan is too wide for variable elimination: {error}") from None
    states = uniform_states(model, n_samples, np.random.default_rng(check_seed(seed)))
    blocks = column_blocks(states.shape[1], model.n_actions)
    largest = max(_largest_residual(plan, states[:, block]) for block in blocks)
    return BellmanError(largest, "enumeration" if states.shape[1] == model.n_states else "sampled", model.discount)


def _largest_residual(plan: Plan, states: Ints) -> float:
    return float(
        np.abs(plan.value_function.q_values(states, 0).max(axis=0) - plan.value_function.values(states, 0)).max()
    )


def _eliminated(basis: Basis, coefficients: Floats) -> float:
    """T V - V = F + max_a Δ_a, with F the default sum and Δ_a a local table for each action.

    Its maximum is the largest of max(F + Δ_a). Its minimum mixes a minimum with a maximum, but for each
    value θ that some Δ_a takes, the least F + θ among the states where no Δ_a exceeds θ is a plain
    elimination; and the least of these is the minimum sought.
    """
    factors = BellmanFactors(basis.model, basis.conjunctions)
    scopes = [
        tuple(sorted({v for summand in change.added + change.removed for v in summand.scope}))
        for change in factors.changes
    ]
    tree = BucketTree([*factors.scopes, *scopes], basis.model.sizes, _MOST_CELLS)
    cells = sum(math.prod(tree.shape(bucket.clique)) for bucket in tree.buckets)
    if cells * sum(math.prod(tree.shape(scope)) for scope in scopes) > _MOST_WORK:
        raise TooWideError("it would take too long")

    def summed(tables: list[tuple[Scope, Floats]], scope: Scope) -> Floats:
        return sum((widen(table, part, scope) for part, table in tables), np.zeros(tree.shape(scope)))

    homes: dict[int, list[tuple[Scope, Floats]]] = {}
    for summand in factors.default:
        homes.setdefault(tree.home(summand.scope), []).append(summand.given(coefficients))
    default = [(tree.buckets[home].clique, summed(held, tree.buckets[home].clique)) for home, held in homes.items()]
    negated = [(scope, np.where(table == -np.inf, table, -table)) for scope, table in default]
    gains = [
        (
            scope,
            summed(
                [summand.given(coefficients) for summand in change.added + [old.negated() for old in change.removed]],
                scope,
            ),
        )
        for scope, change in zip(scopes, factors.changes, strict=True)
    ]
    errors = [float(tree.maximum([*default, gain])) for gain in gains]
    levels = np.unique(np.concatenate([table[table > -np.inf] for _, table in gains]))
    for block in column_blocks(len(levels), cells, 1 << 22):
        level = levels[block]
        allowed = [(scope, np.where(np.greater_equal.outer(level, table), 0, -np.inf)) for scope, table in gains]
        errors.append(float(np.max(tree.maximum(negated + allowed) - level)))
    for ending in factors.endings:
        for summands in (factors.minus_value, [summand.negated() for summand in factors.minus_value]):
            errors.append(float(tree.maximum(summand.given(coefficients) for summand in [*summands, ending])))
    return max(0.0, *errors)

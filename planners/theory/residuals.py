"""The Bellman error  max_x |T V(x) - V(x)|  of a plan, over all states where that can be had."""

import math
from dataclasses import dataclass

import numpy as np

from factored_gym.planners.elimination.bellman_factors import BellmanFactors, Summand, forms_for, is_exact, residuals_at
from factored_gym.planners.elimination.bucket_tree import BucketTree, Scope, TooWideError, widen
from factored_gym.planners.plan import Plan
from factored_gym.planners.sampling.uniform import uniform_states
from factored_gym.planners.values.linear import Basis, LinearValue
from factored_gym.planners.values.network import NetworkValue
from factored_gym.support.arrays import Floats, column_blocks
from factored_gym.support.checks import check_choice, check_integer, check_seed
from factored_gym.support.errors import InputError

_MOST_CELLS, _MOST_WORK = 1 << 16, 5e9  # of one table, and of all eliminations: some seconds
# Penalties are cut at this multiple of the values in play: far beyond what could decide a maximum, and near enough
# that adding and subtracting one costs only 4 of the 16 digits.
_PENALTY_HEADROOM = 1e4


@dataclass(frozen=True)
class BellmanError:
    """The result of `bellman_error`.

    Attributes:
        value: The largest |T V(x) - V(x)| that was found.
        method: "elimination" or "enumeration", which cover all states, or "sampled", which can only fall short.
            Or "approximate": the backup itself samples expectations, adds up the effects of action variables, or
            searches locally for an action, so the value may be off either way.
        discount: The model's.
    """

    value: float
    method: str
    discount: float

    @property
    def exact(self) -> bool:
        """Whether it covers all states, with the true backup."""
        return self.method in ("elimination", "enumeration")

    @property
    def value_error_bound(self) -> float | None:
        """A bound on ‖V - V*‖∞; None unless `exact`, and at discount 1."""
        return self.value / (1 - self.discount) if self.exact and self.discount < 1 else None

    @property
    def policy_loss_bound(self) -> float | None:
        """A bound on what the greedy policy loses in any state; None unless `exact`, and at discount 1."""
        return None if self.value_error_bound is None else 2 * self.value_error_bound


def bellman_error(plan: Plan, method: str = "auto", n_samples: int = 100_000, seed: int | None = 0) -> BellmanError:
    """The Bellman error of an FVI or ALP plan's linear function, whose backup in a terminal state is 0.

    Args:
        plan: For a model without a horizon, and not of the average criterion.
        method: "elimination"; "sampled", on uniform states; or "auto", which eliminates if the width allows.
            Elimination takes joint actions only where they are few enough to list.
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
    if model.criterion == "average":
        raise InputError("bellman_error does not cover criterion='average', where T V - V tends to the gain, not to 0")
    has_network = isinstance(plan.value_function, NetworkValue)
    if has_network and method == "elimination":
        raise InputError(
            "variable elimination needs linear values, and this plan has a network; see FVI(network=False)"
        )
    if method != "sampled" and not has_network:
        try:
            return BellmanError(_eliminated(plan.basis.spelled_out, plan.weights), "elimination", model.discount)
        except TooWideError as error:
            if method == "elimination":
                raise InputError(f"the plan is too wide for variable elimination: {error}") from None
    states = uniform_states(model, n_samples, np.random.default_rng(check_seed(seed)))
    value = plan.value_function
    if isinstance(value, LinearValue):
        errors = residuals_at(value, states)[1]
    elif has_network:
        blocks = column_blocks(states.shape[1], plan.lookahead.floats_per_state)
        best = np.concatenate([plan.lookahead.q(states[:, block], 0, check=False).greedy(0)[1] for block in blocks])
        errors = np.where(model.network.is_final(states, 0), 0, best - value.values(states, 0))
    else:
        blocks = column_blocks(states.shape[1], model.network.n_actions)
        best = np.concatenate([plan.lookahead.q_values(states[:, block], 0).max(axis=0) for block in blocks])
        errors = best - value.values(states, 0)
    largest = float(np.abs(errors).max())
    is_rough = has_network and (plan.lookahead.is_sampled or plan.action_search == "search")
    if is_rough or (isinstance(value, LinearValue) and not is_exact(value.basis.lookahead)):
        return BellmanError(largest, "approximate", model.discount)
    return BellmanError(largest, "enumeration" if states.shape[1] == model.n_states else "sampled", model.discount)


def _eliminated(basis: Basis, weights: Floats) -> float:
    """The error, with huge penalties cut down wherever that cannot change it.

    An action's table is the default one plus a difference, in which a penalty of -1e30 would swallow all else. An
    action whose penalty is cut at a floor has Q - V ≤ `at_stake` - floor. So if the error is well below the floor, no
    such action is the best in any state, and the cut changed nothing.
    """
    if "listed" not in forms_for(basis):
        raise TooWideError("the least of T V - V needs a list of the joint actions, and they are too many")
    factors, coefficients = BellmanFactors(basis, "listed"), basis.coefficients(weights)
    added = [summand for change in factors.changes for summand in change.added]
    rewards = [summand.table for summand in factors.default + added if summand.coefficient is None]
    at_stake = 2 * float(np.abs(coefficients).sum()) + sum(float(table.max(initial=0)) for table in rewards)
    deepest = max((-float(table.min(initial=0, where=np.isfinite(table))) for table in rewards), default=0)
    floor = _PENALTY_HEADROOM * (at_stake or 1.0)
    while (error := _eliminated_above(floor, factors, basis, coefficients)) > floor / 2 and floor < deepest:
        floor *= _PENALTY_HEADROOM
    return error


def _eliminated_above(floor: float, factors: BellmanFactors, basis: Basis, coefficients: Floats) -> float:
    """T V - V = F + max_a Δ_a, with F the default sum and Δ_a a local table for each action.

    Its maximum is the largest of max(F + Δ_a). Its minimum mixes a minimum with a maximum, but for each
    value θ that some Δ_a takes, the least F + θ among the states where no Δ_a exceeds θ is a plain
    elimination; and the least of these is the minimum sought.
    """
    scopes = [
        tuple(sorted({v for summand in change.added + change.removed for v in summand.scope}))
        for change in factors.changes
    ]
    tree = BucketTree([*factors.scopes, *scopes], basis.model.sizes, _MOST_CELLS)
    cells = sum(math.prod(tree.shape(bucket.clique)) for bucket in tree.buckets)
    if cells * sum(math.prod(tree.shape(scope)) for scope in scopes) > _MOST_WORK:
        raise TooWideError("it would take too long")

    def given(summand: Summand) -> tuple[Scope, Floats]:
        scope, table = summand.given(coefficients)
        is_reward = summand.coefficient is None
        return scope, np.where(np.isfinite(table), np.maximum(table, -floor), table) if is_reward else table

    def summed(tables: list[tuple[Scope, Floats]], scope: Scope) -> Floats:
        return sum((widen(table, part, scope) for part, table in tables), np.zeros(tree.shape(scope)))

    homes: dict[int, list[tuple[Scope, Floats]]] = {}
    for summand in factors.default:
        homes.setdefault(tree.home(summand.scope), []).append(given(summand))
    default = [(tree.buckets[home].clique, summed(held, tree.buckets[home].clique)) for home, held in homes.items()]
    negated = [(scope, np.where(table == -np.inf, table, -table)) for scope, table in default]
    gains = [
        (scope, summed(list(map(given, change.added)), scope) - summed(list(map(given, change.removed)), scope))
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
            errors.append(float(tree.maximum(summand.given(coefficients) for summand in summands + ending)))
    return max(0.0, *errors)

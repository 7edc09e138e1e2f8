"""Plans with a linear value function, where a model forbids something by a huge cost or by a dead end.

Fitted values cannot be relied on to keep out of dead ends, so the actions that risk one are made illegal.

Weights are shared between states, so one state that is worth -1e30 leaves no digits for the others. A cost that is
merely large keeps a policy away just as well. It also leaves every value at least as high, so upper bounds stay true.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from factored_gym.model import FactoredMDP, Override, Reward
from factored_gym.model.factors import Factor
from factored_gym.model.viability import refuse_a_doomed_start, viable
from factored_gym.planners.lookahead.kinds import for_model
from factored_gym.planners.plan import Plan
from factored_gym.planners.plan.warnings import overflow
from factored_gym.simulation import effective_horizon

# Both are depths below the best value of the same reward term, as multiples of the reward's scale.
_HUGE = 1e8  # up to here, doubles have digits for both the penalty and the differences between ordinary values
_LARGE = 1e5  # more than an ordinary episode earns, and little enough for a fit or a linear program to hold

_NOTICED = 0.01  # a start value that is below the ordinary ones by this share of a large penalty includes one


def has_huge_penalty(model: FactoredMDP) -> bool:
    """Whether some reward is too far below the others for a linear value function to hold both."""
    terms = ([table.entries for table in factor.tables] for factor in model.factors.rewards)
    depths = (max(map(np.max, tables)) - min(map(np.min, tables)) for tables in terms)
    return bool(max(depths, default=0) > _HUGE * model.network.reward_scale)


def plan_around_penalties(model: FactoredMDP, make_plan: Callable[[FactoredMDP], Plan]) -> Plan:
    """`make_plan(model)`, but clear of dead ends, and with huge penalties as large ones while the plan avoids them.

    Raises ModelError if the start is found unable to keep out of dead ends, and PlanningError if values overflow.
    """
    size = max(model.network.reward_scale, abs(model.network.reward_range[1]))
    if not math.isfinite(size * (model.horizon or effective_horizon(model.discount))):
        raise overflow()
    refuse_a_doomed_start(model)
    if not has_huge_penalty(model):
        return _viable_plan(model, make_plan)
    depth = _LARGE * model.network.reward_scale
    terms = zip(model.rewards, model.factors.rewards, strict=True)
    softened = model.replace(rewards=[_softened(reward, factor, depth) for reward, factor in terms])
    plan = _viable_plan(softened, make_plan)
    if _pays_a_penalty(plan, model, depth):
        return _viable_plan(model, make_plan)  # then the penalties are the values that matter
    return replace(
        plan,
        value_function=for_model(plan.value_function, model),
        explanation=f"{plan.explanation} Huge penalties were planned as costs of about {depth:.3g}, so the values are "
        "too high wherever one may still be paid.",
    )


def _viable_plan(model: FactoredMDP, make_plan: Callable[[FactoredMDP], Plan]) -> Plan:
    guarded = viable(model)
    try:
        plan = make_plan(guarded)
    except OverflowError:  # the squares of values do so long before the values
        raise overflow() from None
    if not (np.isfinite(plan.weights).all() and math.isfinite(plan.gain or 0)):
        raise overflow()
    if guarded is model:
        return plan
    return replace(
        plan,
        value_function=for_model(plan.value_function, model),
        explanation=f"{plan.explanation} Actions that risk a state without a legal action are left out.",
    )


def _softened(reward: Reward, factor: Factor, depth: float) -> Reward:
    overrides = dict(reward.overrides or {})
    best = max(float(table.entries.max()) for table in factor.tables)

    def soften(table: Any) -> Any:
        values = table if isinstance(table, np.ndarray) else table.data
        excess = np.maximum((best - values) / depth, 1)
        # The logarithms keep penalties in their order, and even the largest double within 8 times the depth.
        softened = np.where(excess > 1, best - depth * (1 + np.log1p(np.log(excess))), values)
        return softened if values is table else type(table)((softened, table.indices, table.indptr), table.shape)

    for action, part in overrides.items():
        overrides[action] = Override(part.scope, soften(part.table)) if isinstance(part, Override) else soften(part)
    return Reward(reward.scope, soften(reward.table), overrides, reward.name)


def _pays_a_penalty(plan: Plan, model: FactoredMDP, depth: float) -> bool:
    """Whether the plan expects less from the start than the ordinary rewards could cost."""
    lowest = 0.0
    for factor in model.factors.rewards:
        values = np.concatenate([table.entries for table in factor.tables])
        lowest += values[values > values.max() - depth].min(initial=values.max())
    if plan.gain is not None:
        return plan.gain < lowest - _NOTICED * depth
    steps = np.sum(model.discount ** np.arange(model.horizon or effective_horizon(model.discount, 1e-16)))
    if model.network.has_terminals and lowest > 0:
        steps = 1
    return plan.start_value < lowest * steps - _NOTICED * depth

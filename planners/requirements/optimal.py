"""The optimal plan under requirements. Its policy tosses a coin in at most as many states as there are limits."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, Protocol

import numpy as np

from factored_gym.evaluation import Estimate
from factored_gym.model import FactoredMDP
from factored_gym.model.limits import Inequality, limits_of
from factored_gym.model.pricing import priced
from factored_gym.planners.plan import Plan
from factored_gym.planners.plan.records import Priced, Pricing
from factored_gym.planners.requirements.occupancies import Program, Solution
from factored_gym.planners.requirements.results import level_of, prices_of, results_of
from factored_gym.planners.values import TabularValue
from factored_gym.support.arrays import Floats
from factored_gym.support.errors import PlanningError

_NEGLIGIBLE = 1e-10  # an occupancy or a chance: the solver's noise
_AGREEMENT = 1e-6  # between the program's figures and those of its policy, as a share of what they add up


class ExactPlanner(Protocol):
    """`Exact`."""

    def plan(self, env: FactoredMDP) -> Plan: ...
    def evaluate(self, policy: Any, env: FactoredMDP) -> Any: ...


def plan_optimally(model: FactoredMDP, exact: ExactPlanner) -> Plan:
    """The plan, whose policy has been evaluated exactly. Raises PlanningError if the requirements cannot be kept."""
    limits = limits_of(model)
    unconstrained = exact.plan(priced(model, {}))
    assert isinstance(unconstrained.value_function, TabularValue)
    program = Program(model, unconstrained.value_function)
    for is_multichain in (False, True) if model.criterion == "average" else (False,):
        solution = program.solve(limits, is_multichain=is_multichain)
        prices = prices_of(limits, solution.multipliers)
        lagrangian = exact.plan(priced(model, prices)) if solution.multipliers.any() else unconstrained
        mixture = tuple(Priced(*part, prices) for part in _mixture(model, program, solution, lagrangian))
        plan = replace(lagrangian, value_function=mixture[0].value, pricing=Pricing(mixture))
        value = exact.evaluate(plan.policy, model)
        if _is_attained(model, solution, limits, value):
            return _reported(plan, limits, solution, value)
    raise PlanningError(
        f"the best that a policy can earn within the requirements is at most {solution.value:.6g}, but the linear "
        "program splits the long run between cycles, which no policy that reads only the state was found to do. "
        "Plan with a discount below 1, or a horizon"
    )


def _mixture(
    model: FactoredMDP, program: Program, solution: Solution, lagrangian: Plan
) -> Iterator[tuple[float, TabularValue]]:
    """Tables of actions with their chances, the likeliest first. One uniform number picks an action in any state.

    Where the solution never goes, they take the best action at the requirements' prices.
    """
    greedy = lagrangian.value_function
    assert isinstance(greedy, TabularValue)
    owners = program.steps * greedy.weights.shape[-1] + greedy.places(program.states)[program.places]
    chances = np.zeros(len(owners))
    for occupancies in solution.occupancies.reshape(-1, len(owners))[::-1]:  # the long run overrules the way there
        kept = np.where(occupancies > _NEGLIGIBLE, occupancies, 0)
        totals = np.bincount(owners, kept)[owners]
        np.divide(kept, totals, out=chances, where=totals > 0)
    moves = np.flatnonzero(chances)
    moves = moves[np.lexsort((-chances[moves], owners[moves]))]
    before: Floats = np.zeros(len(moves))
    for k in np.flatnonzero(np.diff(owners[moves]) == 0):
        before[k + 1] = before[k] + chances[moves[k]]
    cuts = np.unique(np.append(before, [0, 1]))
    for k in np.argsort(-np.diff(cuts), kind="stable"):
        taken = moves[before <= cuts[k]]
        is_last = np.append(np.diff(owners[taken]) != 0, True)[: len(taken)]
        table = greedy.table.copy()
        table.put(owners[taken[is_last]], program.actions[taken[is_last]])
        yield float(cuts[k + 1] - cuts[k]), TabularValue(model, greedy.listed, greedy.weights, table)


def _earned(value: Any) -> float:
    return value.start_value if value.gain is None else value.gain


def _is_attained(model: FactoredMDP, solution: Solution, limits: list[Inequality], value: Any) -> bool:
    if not _earned(value) >= solution.value - _AGREEMENT * (abs(solution.value) + model.network.reward_scale):
        return False
    sizes = (sum(abs(weight * value.measures[name]) for name, weight in limit.weights.items()) for limit in limits)
    return all(
        limit.excess(value.measures) <= _AGREEMENT * max(size, abs(limit.allowance)) + _NEGLIGIBLE
        for limit, size in zip(limits, sizes, strict=True)
    )


def _reported(plan: Plan, limits: list[Inequality], solution: Solution, value: Any) -> Plan:
    assert plan.pricing is not None
    levels = {each: Estimate(level_of(each, value.measures), 0.0, 1) for each in plan.model.requirements}
    results = results_of(limits, solution.multipliers, levels, value.measures)
    start_value = plan.start_value if value.gain is not None else value.start_value
    explanation = "Optimal from the start, among the policies that keep the requirements in expectation."
    return replace(
        plan,
        method="linear_program",
        explanation=explanation if plan.converged else plan.explanation,
        gain=value.gain,
        pricing=replace(plan.pricing, results=results, start_value=start_value),
    )

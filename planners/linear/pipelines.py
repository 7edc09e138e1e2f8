"""Finds what is on its way into a stock, such as the orders of the last few days.

A stock's worth depends on the sum of what it has and what is coming, which no function of one or two of them tells.
"""

from functools import cache

import numpy as np

from factored_gym.model import FactoredMDP
from factored_gym.planners.linear.basis_choice import parents_of
from factored_gym.support.arrays import Floats

_PROBES = 2000  # random steps: they give a slope to a few hundredths
_WHOLE_WITHIN = 0.3  # a slope that is no nearer to a whole number is not one thing being added to another
_LEAST_SLOPE = 0.3  # bounds flatten a slope of 1, but seldom so far
_LONGEST = 8  # steps of a pipeline


def pipeline_sums(model: FactoredMDP, stocks: list[int]) -> list[tuple[int, dict[int, int]]]:
    """Each stock with all that is on its way there, as whole weights on variables.

    A variable is *in transit* if it is a number that does not depend on its own last value.
    """
    parents, values, network = parents_of(model), list(model.variables.values()), model.network
    in_transit = {v for v, own in enumerate(parents) if v not in own and not isinstance(values[v][0], str)}
    stocks = [stock for stock in stocks if stock in parents[stock] and in_transit.intersection(parents[stock])]
    if not stocks:
        return []
    random = np.random.default_rng(0)  # the features follow from the model alone
    states = random.integers(np.array(model.sizes)[:, None], size=(model.n_variables, _PROBES))
    actions = network.random_actions(states, 0, random, check=False)
    following, _ = network.step(states, actions, random.random((network.n_draws, _PROBES)), 0)

    @cache
    def inflows(variable: int) -> dict[int, int]:
        sources = [parent for parent in parents[variable] if parent in in_transit or parent == variable]
        before: list[Floats] = [np.asarray(values[source], dtype=float)[states[source]] for source in sources]
        after = np.asarray(values[variable], dtype=float)[following[variable]]
        slopes = np.linalg.lstsq(np.column_stack([*before, np.ones(_PROBES)]), after, rcond=None)[0][:-1]
        unit = slopes[sources.index(variable)] if variable in sources else 1
        if unit < _LEAST_SLOPE:
            return {}
        ratios = zip(sources, (slopes / unit).tolist(), strict=True)
        return {v: round(r) for v, r in ratios if v != variable and round(r) and abs(r - round(r)) < _WHOLE_WITHIN}

    found = []
    for stock in stocks:
        weights, latest = {stock: 1}, {stock: 1}
        for _ in range(_LONGEST):
            latest = {v: w * own for into, own in latest.items() for v, w in inflows(into).items() if v not in weights}
            if not latest:
                break
            weights |= latest
        if len(weights) > 1:
            found.append((stock, weights))
    return found

"""Inventory: a shop with backlog, a lead time and seasonal demand."""

import math
from functools import partial, reduce
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from factored_gym.model import ACTION, FactoredMDP, Intermediate, Reward, Sum, Transition
from factored_gym.policies import Policy, RulePolicy
from factored_gym.simulation import TaskEnv
from factored_gym.support.arrays import Floats, Ints
from factored_gym.support.checks import check_integer, check_number
from factored_gym.support.memory import require_memory

if TYPE_CHECKING:
    from factored_gym.drawing.canvas import Canvas

LOST_SALE_STEPS = 5
"""A lost sale costs as much as so many steps of backlog, so that turning customers away is no way to save."""
_DEMAND_DEVIATIONS = 4  # demand is cut this many standard deviations above the peak season's mean
_BYTES_PER_CELL = 50  # rough, to refuse an absurd size before building it


def inventory_model(
    capacity: int = 20,
    max_backlog: int = 10,
    max_order: int = 6,
    lead_time: int = 2,
    n_seasons: int = 8,
    mean_demand: float = 3.0,
    seasonality: float = 0.8,
    holding_cost: float = 1.0,
    backlog_cost: float = 9.0,
    order_cost: float = 0.0,
    discount: float = 0.95,
    horizon: int | None = None,
) -> FactoredMDP:
    """The Inventory model. The default has 12,152 states and can be solved exactly.

    Args:
        capacity: The most units that can be kept overnight.
        max_backlog: The most units that customers wait for.
        max_order: The most units in one order.
        lead_time: The steps until an order can be sold. With 0 it meets the demand of its own step.
        n_seasons: The steps in one cycle of demand.
        mean_demand: The mean demand of a step, over the cycle.
        seasonality: From 0 to 1: by what share the mean swings about that.
        holding_cost: For each unit that is left at the end of a step.
        backlog_cost: For each unit that is owed at the end of a step.
        order_cost: For placing an order, whatever its size.
        discount: The model's discount.
        horizon: The model's horizon, if any.

    Returns:
        The model, as `envs.inventory.InventoryEnv` describes it.

    Raises:
        InputError: If an argument is out of range.
        MemoryLimitError: If the model would be too large.

    Example:
        >>> fg.envs.inventory_model(lead_time=1).variables["stock"]
        range(-10, 21)
    """
    stocks = range(-check_integer("max_backlog", max_backlog, 0), check_integer("capacity", capacity) + 1)
    orders = range(check_integer("max_order", max_order) + 1)
    holding, owing = check_number("holding_cost", holding_cost, 0), check_number("backlog_cost", backlog_cost, 0)
    n_cells = (len(stocks) + len(orders) + check_integer("n_seasons", n_seasons)) ** 2
    require_memory(_BYTES_PER_CELL * n_cells * (check_integer("lead_time", lead_time, 0) + 1), "this inventory")
    demand = _seasonal_demand(n_seasons, mean_demand, seasonality)
    # Goods move one place to the left in each step, and are sold from the first.
    pipeline = [*(f"arriving_{steps}" for steps in range(lead_time)), "order"]

    def cost(left: int) -> float:
        lost = max(-left - max_backlog, 0)
        return holding * max(left, 0) + owing * (max(-left, 0) - lost + LOST_SALE_STEPS * lost)

    return FactoredMDP(
        variables={"stock": stocks, **dict.fromkeys(pipeline[:-1], orders), "season": n_seasons},
        actions=[f"order_{amount}" for amount in orders],
        intermediates=[
            Intermediate("order", orders, [ACTION], np.eye(len(orders))),
            Intermediate("demand", demand.shape[1], ["season"], demand),
            Sum("left", {"stock": 1, pipeline[0]: 1, "demand": -1}),
        ],
        transitions=[
            Transition("stock", ["left"], lambda left: min(max(left, -max_backlog), capacity)),
            *(Transition(nearer, [further], np.eye(len(orders))) for nearer, further in pairwise(pipeline)),
            Transition("season", ["season"], lambda season: (season + 1) % n_seasons),
        ],
        rewards=[
            Reward(["left"], lambda left: -cost(left)),
            Reward(["order"], -check_number("order_cost", order_cost, 0) * np.sign(orders)),
        ],
        start={"stock": min(round((lead_time + 1) * mean_demand), capacity), "season": 0}
        | dict.fromkeys(pipeline[:-1], 0),
        discount=discount,
        horizon=horizon,
        name="Inventory",
        metadata={"demand": demand.tolist(), "critical_ratio": owing / ((owing + holding) or 1)},
    )


def _seasonal_demand(n_seasons: int, mean: float, seasonality: float) -> Floats:
    """Poisson distributions, shape (seasons, demands), whose last value takes the tail."""
    swing = check_number("seasonality", seasonality, 0, 1) * np.sin(2 * np.pi * np.arange(n_seasons) / n_seasons)
    means = check_number("mean_demand", mean, 0) * (1 + swing)
    most = math.ceil(means.max() + _DEMAND_DEVIATIONS * math.sqrt(means.max()))
    require_memory(_BYTES_PER_CELL * most * n_seasons, f"a mean demand of {mean:g}")
    with np.errstate(divide="ignore"):  # a mean may be 0
        ratios = np.log(means[:, None] / np.arange(1, most))
    chances = np.exp(np.cumsum(np.column_stack([-means, ratios]), axis=1))
    return np.column_stack([chances, np.maximum(1 - chances.sum(axis=1), 0)])


def _base_stock_rule(levels: Ints, max_backlog: int, max_order: int, states: Ints) -> Ints:
    position = states[:-1].sum(axis=0) - max_backlog
    return np.clip(levels[states[-1]] - position, 0, max_order)


class InventoryEnv(TaskEnv):
    """Restock a shop with backlog, a lead time and seasonal demand.

    Variables:
        `stock`, from -`max_backlog` to `capacity`, where a negative number is owed to customers. `arriving_k`, for k
        below `lead_time`: the units that arrive in k steps. `season`, which counts round from 0 to `n_seasons` - 1.
        In a step, the goods that are due arrive, and then a demand is drawn. It is Poisson with the mean
        `mean_demand` (1 + `seasonality` sin(2π `season` / `n_seasons`)), cut four standard deviations above the peak.
        What is left above `capacity` is thrown away, and demand beyond `max_backlog` is lost. The shop starts in
        season 0, with nothing on its way and the mean demand of `lead_time` + 1 steps in stock.

    Actions:
        k orders k units, from 0 to `max_order`.

    Rewards:
        After the demand: -`holding_cost` for each unit left, -`backlog_cost` for each unit owed, and five times that
        for each sale lost. An order costs `order_cost`.

    Episode end:
        None of its own. `gym.make` truncates an episode after 200 steps, and so does a `horizon`.

    Arguments:
        `capacity=20`, `max_backlog=10`, `max_order=6`, `lead_time=2`, `n_seasons=8`, `mean_demand=3`,
        `seasonality=0.8`, `holding_cost=1`, `backlog_cost=9`, `order_cost=0`, `discount=0.95` and `horizon=None`.
    """

    build_model = inventory_model

    @property
    def _max_backlog(self) -> int:
        return -int(self.model.variables["stock"][0])

    def heuristic_policy(self) -> Policy:
        """The base-stock rule: raises the stock, with what is on its way, to a level for each season.

        That level covers the demand up to the step of the order's arrival with the newsvendor's probability,
        `backlog_cost` / (`backlog_cost` + `holding_cost`).
        """
        notes, steps = self.model.metadata, self.model.n_variables - 1
        demand = np.array(notes["demand"])
        totals = [
            reduce(np.convolve, demand.take(range(season, season + steps), axis=0, mode="wrap"))
            for season in range(len(demand))
        ]
        levels = (np.cumsum(totals, axis=1) < notes["critical_ratio"]).sum(axis=1)
        return RulePolicy(self.model, partial(_base_stock_rule, levels, self._max_backlog, self.model.n_actions - 1))

    def as_text(self, state: Ints) -> str:
        """Internal: the state for "ansi"."""
        stock = state[0] - self._max_backlog
        lines = [f"season {state[-1]} of 0 to {self.model.sizes[-1] - 1}"]
        lines += [
            f"{'in stock' if stock >= 0 else 'owed':<14}{abs(stock):>4} " + ("#" if stock > 0 else "-") * abs(stock)
        ]
        lines += [f"{f'arriving in {k}':<14}{units:>4} " + "#" * units for k, units in enumerate(state[1:-1])]
        return "\n".join(line.rstrip() for line in lines)

    def as_picture(self, state: Ints, action: int | None) -> "Canvas":
        """Internal: the state for "rgb_array"."""
        from factored_gym.envs.pictures import draw_shop  # Pillow is slow to import

        demand = np.array(self.model.metadata["demand"])
        stocks = range(-self._max_backlog, self.model.sizes[0] - self._max_backlog)
        return draw_shop(stocks, stocks[state[0]], state[1:-1], demand @ np.arange(demand.shape[1]), state[-1])


InventoryVectorEnv = InventoryEnv.vectorize

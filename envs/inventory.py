"""Inventory: a shop with backlog, a lead time and seasonal demand, or several that share a truck."""

import math
from functools import partial, reduce
from itertools import pairwise
from typing import TYPE_CHECKING, Any

import numpy as np

from factored_gym.envs.selection import Action, most_urgent
from factored_gym.model import ACTION, Budget, FactoredMDP, Intermediate, Reward, Sum, Transition
from factored_gym.policies import Heuristic, Policy
from factored_gym.simulation import TaskEnv
from factored_gym.support.arrays import Floats, Ints
from factored_gym.support.checks import check_integer, check_number
from factored_gym.support.errors import InputError
from factored_gym.support.memory import require_memory

if TYPE_CHECKING:
    from factored_gym.rendering.canvas import Canvas

LOST_SALE_STEPS = 5
"""A lost sale costs as much as so many steps of backlog, so that turning customers away is no way to save."""
_DEMAND_DEVIATIONS = 4  # demand is cut this many standard deviations above the peak season's mean
_TRUCK_OVER_DEMAND = 1.5  # enough over a cycle, but not in the default's peak season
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
    shops: int | None = None,
    truck: int | None = None,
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
        shops: With a number, there are so many shops, and a joint action holds an order for each.
        truck: With `shops`: the most units in all orders of a step. By default 1.5 times their mean demand.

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
    n_shops = 1 if shops is None else check_integer("shops", shops)
    n_places = n_shops * (check_integer("lead_time", lead_time, 0) + 1)
    require_memory(_BYTES_PER_CELL * n_cells * n_places, "this inventory")
    demand = _seasonal_demand(n_seasons, mean_demand, seasonality)
    ordering = -check_number("order_cost", order_cost, 0) * np.sign(orders)
    notes = {"demand": demand.tolist(), "critical_ratio": owing / ((owing + holding) or 1)}

    def cost(left: int) -> float:
        lost = max(-left - max_backlog, 0)
        return holding * max(left, 0) + owing * (max(-left, 0) - lost + LOST_SALE_STEPS * lost)

    intermediates: list[Intermediate | Sum] = []
    if shops is None:
        if truck is not None:
            raise InputError("truck is shared by several shops, so it needs shops=; max_order limits a single shop")
        prefixes = [""]
        actions: dict[str, Any] = {"actions": [f"order_{amount}" for amount in orders]}
        intermediates.append(Intermediate("order", orders, [ACTION], np.eye(len(orders))))
    else:
        prefixes = [f"shop_{i}_" for i in range(n_shops)]
        load = math.ceil(_TRUCK_OVER_DEMAND * n_shops * mean_demand) if truck is None else check_integer("truck", truck)
        sent = [f"{shop}order" for shop in prefixes]
        actions = {"action_variables": dict.fromkeys(sent, orders), "constraints": [Budget(sent, at_most=load)]}
        notes["truck"] = load

    variables, start, transitions, rewards = dict[str, range](), dict[str, int](), [], []
    for shop in prefixes:
        stock, left = f"{shop}stock", f"{shop}left"
        # Goods move one place to the left in each step, and are sold from the first.
        pipeline = [*(f"{shop}arriving_{steps}" for steps in range(lead_time)), f"{shop}order"]
        variables |= {stock: stocks} | dict.fromkeys(pipeline[:-1], orders)
        start |= {stock: min(round((lead_time + 1) * mean_demand), capacity)} | dict.fromkeys(pipeline[:-1], 0)
        intermediates += [
            Intermediate(f"{shop}demand", demand.shape[1], ["season"], demand),
            Sum(left, {stock: 1, pipeline[0]: 1, f"{shop}demand": -1}),
        ]
        transitions += [
            Transition(stock, [left], lambda units: min(max(units, -max_backlog), capacity)),
            *(Transition(nearer, [further], np.eye(len(orders))) for nearer, further in pairwise(pipeline)),
        ]
        rewards += [Reward([left], lambda units: -cost(units)), Reward([pipeline[-1]], ordering)]
    return FactoredMDP(
        variables=variables | {"season": range(n_seasons)},
        **actions,
        intermediates=intermediates,
        transitions=[*transitions, Transition("season", ["season"], lambda season: (season + 1) % n_seasons)],
        rewards=rewards,
        start=start | {"season": 0},
        discount=discount,
        horizon=horizon,
        name="Inventory",
        metadata=notes,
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


def _by_shop(model: FactoredMDP, states: Ints) -> Ints:
    """In units, with the axes (shop, place, ...). The places are the stock, and then the orders on their way."""
    units = states[:-1].reshape(len(model.action_variables) or 1, -1, *states.shape[1:]).copy()
    units[:, 0] += _stocks(model)[0]
    return units


def _stocks(model: FactoredMDP) -> range:
    stocks = model.variables[model.variable_names[0]]
    return range(int(stocks[0]), int(stocks[-1]) + 1)


def _base_stock_rule(model: FactoredMDP, levels: Ints, truck: int | None, states: Ints) -> Ints:
    shortfalls = levels[states[-1]] - _by_shop(model, states).sum(axis=1)
    if truck is None:
        return np.clip(shortfalls[0], 0, model.n_actions - 1)
    # Each unit that a shop could order is as urgent as what the shop lacks without it.
    urgency = shortfalls[:, None] - np.arange(model.spaces.action_sizes[0] - 1)[:, None]
    loaded = most_urgent(urgency.reshape(-1, states.shape[1]), truck)
    return loaded.reshape(len(loaded), len(shortfalls), -1).sum(axis=2)


class InventoryEnv(TaskEnv):
    """Restock a shop with backlog, a lead time and seasonal demand, or several that share a truck.

    Variables:
        `stock`, from -`max_backlog` to `capacity`, where a negative number is owed to customers. `arriving_k`, for k
        below `lead_time`: the units that arrive in k steps. `season`, which counts round from 0 to `n_seasons` - 1.
        In a step, the goods that are due arrive, and then a demand is drawn. It is Poisson with the mean
        `mean_demand` (1 + `seasonality` sin(2π `season` / `n_seasons`)), cut four standard deviations above the peak.
        What is left above `capacity` is thrown away, and demand beyond `max_backlog` is lost. The shop starts in
        season 0, with nothing on its way and the mean demand of `lead_time` + 1 steps in stock.
        With `shops`, each has its own demand, `shop_i_stock` and `shop_i_arriving_k`, and all share the season.

    Actions:
        k orders k units, from 0 to `max_order`. With `shops`, an action holds `shop_i_order` for each, and these
        add up to at most `truck`.

    Rewards:
        After the demand: -`holding_cost` for each unit left, -`backlog_cost` for each unit owed, and five times that
        for each sale lost. An order costs `order_cost`.

    Episode end:
        None of its own. `gym.make` truncates an episode after 200 steps, and so does a `horizon`.

    Arguments:
        `capacity=20`, `max_backlog=10`, `max_order=6`, `lead_time=2`, `n_seasons=8`, `mean_demand=3`,
        `seasonality=0.8`, `holding_cost=1`, `backlog_cost=9`, `order_cost=0`, `discount=0.95`, `horizon=None`,
        `shops=None`, and `truck`, by default 1.5 times the mean demand of all shops.
    """

    build_model = inventory_model

    def heuristic_policy(self) -> Policy:
        """The base-stock rule: raises the stock, with what is on its way, to a level for each season.

        That level covers the demand up to the step of the order's arrival with the newsvendor's probability,
        `backlog_cost` / (`backlog_cost` + `holding_cost`). Each unit on a truck goes to the shop that lacks most.
        """
        notes, steps = self.model.metadata, (self.model.n_variables - 1) // (len(self.model.action_variables) or 1)
        demand = np.array(notes["demand"])
        totals = [
            reduce(np.convolve, demand.take(range(season, season + steps), axis=0, mode="wrap"))
            for season in range(len(demand))
        ]
        levels = (np.cumsum(totals, axis=1) < notes["critical_ratio"]).sum(axis=1)
        return Heuristic(self.model, partial(_base_stock_rule, self.model, levels, notes.get("truck")))

    def as_text(self, state: Ints) -> str:
        """Internal: the state for "ansi"."""
        lines = [f"season {state[-1]} of 0 to {self.model.sizes[-1] - 1}"]
        for shop, (stock, *arriving) in enumerate(_by_shop(self.model, state)):
            lines += [f"shop {shop}"] * bool(self.model.action_variables)
            label, mark = ("in stock", "#") if stock >= 0 else ("owed", "-")
            lines.append(f"{label:<14}{abs(stock):>4} " + mark * abs(stock))
            lines += [f"{f'arriving in {k}':<14}{units:>4} " + "#" * units for k, units in enumerate(arriving)]
        return "\n".join(line.rstrip() for line in lines)

    def as_picture(self, state: Ints, action: Action | None) -> "Canvas":
        """Internal: the state for "rgb_array"."""
        from factored_gym.rendering.tasks import draw_shops  # Pillow is slow to import

        demand = np.array(self.model.metadata["demand"])
        means = demand @ np.arange(demand.shape[1])
        return draw_shops(_stocks(self.model), _by_shop(self.model, state), means, state[-1])


InventoryVectorEnv = InventoryEnv.vectorize

"""Problems of operations research, each with its field's rule of thumb, tuned by simulation."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import stats

import factored_gym as fg

Batch = dict[str, np.ndarray]
"""Each variable's values in a batch of states, by name."""

STEADY = {"max_steps": 500, "warm_up": 100}
LONG = {"max_steps": 300}
CONGESTED = {"max_steps": 30_000, "warm_up": 5_000}  # heavily loaded queues are slow to forget an empty start

POISSON_DEMAND = stats.poisson(5)

# Average costs of Deep Controlled Learning on `lost_sales`, by demand, penalty and lead time, from the logs in the
# repository tarkantemizoz/DynaPlex. Both demands have the mean 5, and the geometric one starts at 0.
DEEP_CONTROLLED_LEARNING_COSTS: dict[tuple[str, int, int], float] = {
    (demand, penalty, lead_time): cost
    for demand, penalty, costs in [
        ("poisson", 4, (4.87, 4.95, 5.02)),
        ("poisson", 9, (7.23, 7.49, 7.68)),
        ("poisson", 19, (9.65, 10.18, 10.57)),
        ("poisson", 39, (11.95, 12.81, 13.49)),
        ("geometric", 4, (10.75, 10.84, 10.87)),
        ("geometric", 9, (17.13, 17.48, 17.71)),
        ("geometric", 19, (24.20, 25.07, 25.71)),
        ("geometric", 39, (31.46, 33.05, 34.29)),
    ]
    for lead_time, cost in zip((6, 8, 10), costs, strict=True)
}


@dataclass
class Problem:
    """A model, the rule of thumb to beat on it, and the arguments of `fg.evaluate` that shape its episodes.

    The rule takes a batch, and has its tuned parameters as defaults. `grid` has the values that each might take.
    """

    model: fg.FactoredMDP
    decide: Callable[..., Any]
    episodes: dict[str, Any] = field(default_factory=dict)
    grid: dict[str, Any] = field(default_factory=dict)

    @property
    def rule(self) -> fg.RulePolicy:
        """The rule of thumb, as a policy."""
        return fg.RulePolicy(self.model, self.decide, batched=True)

    def lead(self, policy: Any, n: int = 300) -> fg.Estimate:
        """The policy's lead over the rule on the same n episodes, in percent of the rule."""
        ours, theirs = (
            fg.evaluate(each, self.model, n, seed=1, progress=False, **self.episodes).returns
            for each in (policy, self.rule)
        )
        return fg.Estimate.of(100 * (ours - theirs) / abs(theirs.mean()))


def cut(distribution: Any, top: int) -> np.ndarray:
    """The probabilities of 0 to `top`, with the tail on `top`."""
    chances = distribution.pmf(range(top + 1))
    chances[-1] += 1 - chances.sum()
    return chances


def poisson(mean: float, top: int) -> np.ndarray:
    """The Poisson probabilities of 0 to `top`, with the tail on `top`."""
    return cut(stats.poisson(mean), top)


def numbered(name: str, n: int) -> list[str]:
    """The names `name_0` to `name_{n - 1}`."""
    return [f"{name}_{i}" for i in range(n)]


def lost_sales(lead_time: int = 10, penalty: float = 39, demand: Any = POISSON_DEMAND) -> Problem:
    """Zipkin's test bed of one stock with lost sales and a lead time. The rule is capped base-stock."""
    chances = cut(demand, int(demand.ppf(1 - 1e-5)))
    # The newsvendor's fractile bounds the stock and the orders that an optimal policy needs.
    fractile = penalty / (penalty + 1)
    total = chances
    for _ in range(lead_time):
        total = np.convolve(total, chances)
    most = int(np.searchsorted(total.cumsum(), fractile))
    orders = range(int(demand.ppf(fractile)) + 1)
    due = [f"due_{i}" for i in range(1, lead_time)]
    chain = [*due, "order"]

    def next_stock(stock: int, new: int, asked: int) -> int:
        return min(max(stock - asked, 0) + new, most)

    model = fg.FactoredMDP(
        variables={"stock": range(most + 1), **dict.fromkeys(due, orders)},
        action_variables={"order": orders},
        intermediates=[fg.Intermediate("demand", range(len(chances)), [], chances)],
        transitions=[
            fg.Transition("stock", ["stock", chain[0], "demand"], next_stock),
            *(fg.Transition(sooner, [later], lambda units: units) for sooner, later in pairwise(chain)),
        ],
        rewards=[fg.Reward(["stock", "demand"], lambda stock, asked: -max(stock - asked, penalty * (asked - stock)))],
        start=dict.fromkeys(["stock", *due], 0),
        criterion="average",
    )

    def capped_base_stock(state: Batch, level: int = 65, cap: int = 6) -> Batch:
        return {"order": np.clip(level - sum(state.values()), 0, cap)}

    return Problem(model, capped_base_stock, STEADY, {"level": range(40, 80), "cap": range(3, 10)})


def supply_chain(penalty: float = 9) -> Problem:
    """A plant, a depot and a shop in series, with backorders.

    The rule is echelon base-stock, which is optimal here apart from the ranges' ends.
    """
    low, high = -12, 24
    room = 20
    loads = range(9)
    legs = {"to_shop": "ship_shop", "to_depot": "ship_depot", "to_plant": "buy"}
    rents = {"to_shop": 0.5, "depot": 0.5, "to_depot": 0.25, "plant": 0.25}

    def next_shop(stock: int, new: int, asked: int) -> int:
        return min(max(stock + new - asked, low), high)

    def next_store(stock: int, new: int, sent: int) -> int:
        return min(stock + new - sent, room)

    model = fg.FactoredMDP(
        variables={
            "shop": range(low, high + 1),
            "to_shop": loads,
            "depot": range(room + 1),
            "to_depot": loads,
            "plant": range(room + 1),
            "to_plant": loads,
        },
        action_variables=dict.fromkeys(legs.values(), loads),
        intermediates=[fg.Intermediate("demand", range(10), [], poisson(3, 9))],
        transitions=[
            fg.Transition("shop", ["shop", "to_shop", "demand"], next_shop),
            fg.Transition("depot", ["depot", "to_depot", "ship_shop"], next_store),
            fg.Transition("plant", ["plant", "to_plant", "ship_depot"], next_store),
            *(fg.Transition(leg, [sent], lambda units: units) for leg, sent in legs.items()),
        ],
        rewards=[
            fg.Reward(["shop'"], lambda stock: -max(stock, -penalty * stock)),
            # Backorders that fall off the range would otherwise be free.
            fg.Reward(["shop", "to_shop", "demand"], lambda stock, new, asked: -50 * max(low - stock - new + asked, 0)),
            *(fg.Reward([f"{place}'"], lambda units, rent=rent: -rent * units) for place, rent in rents.items()),
        ],
        constraints=[fg.Budget(["ship_shop"], at_most="depot"), fg.Budget(["ship_depot"], at_most="plant")],
        start={"shop": 5, "to_shop": 3, "depot": 3, "to_depot": 3, "plant": 3, "to_plant": 3},
        criterion="average",
    )

    def echelon_base_stock(state: Batch, first: int = 10, second: int = 18, third: int = 25) -> Batch:
        _, shop, _, depot, _, plant = np.cumsum(list(state.values()), axis=0)
        return {
            "ship_shop": np.clip(first - shop, 0, np.minimum(state["depot"], 8)),
            "ship_depot": np.clip(second - depot, 0, np.minimum(state["plant"], 8)),
            "buy": np.clip(third - plant, 0, 8),
        }

    return Problem(model, echelon_base_stock, STEADY, dict.fromkeys(["first", "second", "third"], range(40)))


def shared_truck(means: Sequence[float] = (1, 1, 1.5, 2, 2.5, 3), truck: float = 40) -> Problem:
    """Joint replenishment: a truck of 45 units has a fixed cost, and each line costs 3. The rule is can-order."""
    low, high = -6, 16
    rates = np.array(means)
    stocks = numbered("stock", len(rates))
    orders = numbered("order", len(rates))
    demands = numbered("demand", len(rates))
    items = [list(item) for item in zip(stocks, orders, demands, strict=True)]

    def next_stock(stock: int, order: int, asked: int) -> int:
        return max(stock + order - asked, low)

    def holding(stock: int, order: int, asked: int) -> float:
        left = stock + order - asked
        return -max(0.5 * left, -6 * left) - 30 * max(low - left, 0)

    model = fg.FactoredMDP(
        variables=dict.fromkeys(stocks, range(low, high + 1)),
        action_variables=dict.fromkeys(orders, range(15)),
        intermediates=[
            fg.Sum("load", orders),
            *(fg.Intermediate(name, range(9), [], poisson(mean, 8)) for name, mean in zip(demands, rates, strict=True)),
        ],
        transitions=[fg.Transition(item[0], item, next_stock) for item in items],
        rewards=[
            fg.Reward(["load"], lambda load: -truck * (load > 0)),
            *(fg.Reward([order], lambda units: -3 * (units > 0)) for order in orders),
            *(fg.Reward(item, holding) for item in items),
        ],
        constraints=[fg.Budget(orders, at_most=45), *(fg.Budget(item[:2], at_most=high) for item in items)],
        start=dict.fromkeys(stocks, 4),
        discount=0.98,
    )

    def can_order(state: Batch, must: float = -0.1, can: float = 3.5, up_to: float = 4.5) -> Batch:
        stock = np.stack(list(state.values()), axis=1)
        goes = (stock <= np.floor(must * rates)).any(axis=1, keepdims=True)
        targets = np.minimum(np.round(up_to * rates + 1), high)
        wanted = np.clip(targets - stock, 0, 14) * (stock <= can * rates) * goes
        fitting = np.minimum(1, 45 / np.maximum(wanted.sum(axis=1, keepdims=True), 1))
        loaded = np.floor(wanted * fitting).astype(int)
        return dict(zip(orders, loaded.T, strict=True))

    grid = {"must": np.linspace(-2, 2, 21), "can": np.linspace(0, 8, 17), "up_to": np.linspace(0, 8, 17)}
    return Problem(model, can_order, LONG, grid)


def maintenance(n: int = 12, spare: int = 3, visit: float = 40) -> Problem:
    """Components that wear from 0 to 4 (failed), in a system that is down if more than `spare` have failed.

    A visit has a fixed cost. The rule is opportunistic: it visits once enough have failed or are worn, and then
    replaces all whose wear is at least `also`.
    """
    wears = numbered("wear", n)
    swaps = numbered("replace", n)
    parts = [list(part) for part in zip(wears, swaps, strict=True)]
    rates = np.linspace(0.15, 0.3, n)

    def next_wear(rate: float, wear: int, swap: int) -> list[float]:
        kept = wear * (1 - swap)
        return [0] * kept + list(poisson(rate, 4 - kept))

    model = fg.FactoredMDP(
        variables=dict.fromkeys(wears, range(5)),
        action_variables=dict.fromkeys(swaps, range(2)),
        intermediates=[fg.Sum("jobs", swaps), fg.Sum("failed", {wear: {4: 1} for wear in wears})],
        transitions=[
            fg.Transition(part[0], part, partial(next_wear, rate)) for part, rate in zip(parts, rates, strict=True)
        ],
        rewards=[
            fg.Reward(["jobs"], lambda jobs: -visit * (jobs > 0)),
            fg.Reward(["failed"], lambda count: -200 * (count > spare)),
            *(fg.Reward(part, lambda wear, swap: -swap * (12 if wear == 4 else 5)) for part in parts),
        ],
        start=dict.fromkeys(wears, 0),
        discount=0.98,
    )

    def opportunistic(state: Batch, failed: int = 3, worn: int = 4, also: int = 2) -> Batch:
        wear = np.stack(list(state.values()))
        goes = ((wear == 4).sum(axis=0) >= failed) | ((wear >= 3).sum(axis=0) >= worn)
        return dict(zip(swaps, (goes & (wear >= also)).astype(int), strict=True))

    return Problem(model, opportunistic, LONG, {"failed": range(1, 6), "worn": range(1, 13), "also": range(1, 5)})


def reservoirs() -> Problem:
    """Four reservoirs in a cascade, for 52 weeks, with seasonal inflow and a random price.

    Water left at the end has a value. The rule releases if the price beats a water value that falls with the level.
    """
    top = 30
    prices = [10, 16, 22, 30, 38, 48, 60, 78, 100]
    heads = [1, 0.6, 0.8, 0.5]
    shares = [1, 0.4, 0.4, 0.2]
    turbines = [5, 6, 7, 8]
    dams = range(4)
    levels = numbered("level", 4)
    releases = numbered("release", 4)
    inflows = numbered("inflow", 4)

    def next_price(price: int) -> np.ndarray:
        weights = np.exp(-0.5 * (np.arange(9) - 4 - 0.8 * (prices.index(price) - 4)) ** 2 / 1.2)
        return weights / weights.sum()

    def rain(share: float, wet: int, week: int) -> np.ndarray:
        season = 1 + 0.7 * np.sin(2 * np.pi * (week - 10) / 52)
        return poisson(share * 1.4 * (1 + wet) * season, 7)

    def next_level(level: int, release: int, inflow: int, upstream: int = 0) -> int:
        return min(level - release + inflow + upstream, top)

    def sales(dam: int, price: int, water: int) -> float:
        return price * heads[dam] * water

    def left_over(dam: int, water: int, week: int) -> float:
        return 25 * sum(heads[dam:]) * water * (week == 51)

    model = fg.FactoredMDP(
        variables={**dict.fromkeys(levels, range(top + 1)), "price": prices, "wet": [0, 1]},
        action_variables={releases[i]: range(turbines[i] + 1) for i in dams},
        intermediates=[fg.Intermediate(inflows[i], range(8), ["wet", fg.STEP], partial(rain, shares[i])) for i in dams],
        transitions=[
            *(
                fg.Transition(levels[i], [levels[i], releases[i], inflows[i], *releases[:i][-1:]], next_level)
                for i in dams
            ),
            fg.Transition("price", ["price"], next_price),
            fg.Transition("wet", ["wet"], [[0.9, 0.1], [0.1, 0.9]]),
        ],
        rewards=[
            *(fg.Reward(["price", releases[i]], partial(sales, i)) for i in dams),
            *(fg.Reward([f"{levels[i]}'", fg.STEP], partial(left_over, i)) for i in dams),
        ],
        constraints=[fg.Budget([releases[i]], at_most=levels[i]) for i in dams],
        start={**dict.fromkeys(levels, 15), "price": 38, "wet": 0},
        horizon=52,
    )

    def water_value(state: Batch, t: int, empty: float = 50, full: float = 20, taper: float = 8) -> Batch:
        far = min((51 - t) / taper, 1)
        worth = [far * (empty + (full - empty) * state[level] / top) + (1 - far) * 25 for level in levels]
        return {releases[i]: np.minimum(turbines[i], state[levels[i]]) * (state["price"] > worth[i]) for i in dams}

    grid = {"empty": range(0, 101, 5), "full": range(0, 101, 5), "taper": range(1, 21)}
    return Problem(model, water_value, grid=grid)


def call_centre(workaround: bool = True) -> Problem:
    """Four kinds of call, and four pools of four agents who each know two kinds. Callers hang up.

    The rule gives each pool its own kind first, and keeps `reserve` agents back from all but the dearest other kind.
    Without the workaround the model is the natural one: states with more busy agents than a pool has allow no action,
    and are never reached.
    """
    kinds = range(4)
    agents = 4
    room = 12
    arrivals = [0.95, 0.8, 0.7, 0.6]
    costs = [3, 2, 1, 1]
    hang_up = 0.05
    speeds = {(pool, kind): 0.22 if kind == pool else 0.14 for pool in kinds for kind in (pool, (pool + 1) % 4)}
    queues = numbered("queue", 4)
    busy = {(pool, kind): f"busy_{pool}{kind}" for pool, kind in speeds}
    take = {(pool, kind): f"take_{pool}{kind}" for pool, kind in speeds}
    takers = {kind: [take[pool, kind] for pool in kinds if (pool, kind) in speeds] for kind in kinds}
    pools = [[names[pool, kind] for names in (take, busy) for kind in (pool, (pool + 1) % 4)] for pool in kinds]

    def staying(count: int, chance: float) -> np.ndarray:
        return stats.binom.pmf(range(count + 1), count, chance)

    def next_queue(kind: int, waiting: int, first: int, second: int) -> np.ndarray:
        patient = staying(max(waiting - first - second, 0), 1 - hang_up)
        lengths = np.convolve(patient, poisson(arrivals[kind], 5))
        return np.bincount(np.minimum(np.arange(len(lengths)), room), lengths, room + 1)

    def next_busy(speed: float, talking: int, taken: int) -> dict[int, float]:
        return dict(enumerate(staying(min(talking + taken, agents), 1 - speed)))

    def delay(kind: int, waiting: int, first: int, second: int) -> float:
        return -1.5 * costs[kind] * (waiting - first - second)

    def staffing(pool: list[str]) -> fg.Constraint | fg.Budget:
        if workaround:
            return fg.Constraint(pool, lambda a, b, c, d: a + b <= max(agents - c - d, 0))
        return fg.Budget(pool, at_most=agents)

    model = fg.FactoredMDP(
        variables={**dict.fromkeys(queues, range(room + 1)), **dict.fromkeys(busy.values(), range(agents + 1))},
        action_variables=dict.fromkeys(take.values(), range(agents + 1)),
        transitions=[
            *(fg.Transition(queues[kind], [queues[kind], *takers[kind]], partial(next_queue, kind)) for kind in kinds),
            *(
                fg.Transition(busy[skill], [busy[skill], take[skill]], partial(next_busy, speeds[skill]))
                for skill in speeds
            ),
        ],
        rewards=[fg.Reward([queues[kind], *takers[kind]], partial(delay, kind)) for kind in kinds],
        constraints=[*(fg.Budget(takers[kind], at_most=queues[kind]) for kind in kinds), *map(staffing, pools)],
        start=dict.fromkeys([*queues, *busy.values()], 0),
        criterion="average",
    )

    def own_kind_first(state: Batch, reserve: int = 1) -> Batch:
        free = [agents - state[pool[2]] - state[pool[3]] for pool in pools]
        taken = {take[kind, kind]: np.minimum(state[queues[kind]], free[kind]) for kind in kinds}
        for pool in kinds:
            kind = (pool + 1) % 4
            spare = free[pool] - taken[take[pool, pool]] - reserve * (kind > 0)
            waiting = state[queues[kind]] - taken[take[kind, kind]]
            taken[take[pool, kind]] = np.maximum(np.minimum(waiting, spare), 0)
        return taken

    return Problem(model, own_kind_first, STEADY, {"reserve": range(5)})


def _by_priority(priorities: Sequence[Sequence[int]], state: Batch, t: int) -> Batch:
    """Each server's first queue that has a job, in its order of priority."""
    chosen = {}
    for server, order in enumerate(priorities):
        queues = [f"queue_{i}" for i in order]
        waiting = np.stack([state[queue] > 0 for queue in queues])
        chosen[f"server_{server}"] = np.array(queues)[waiting.argmax(axis=0)]
    return chosen


def four_queues() -> Problem:
    """Two routes of two queues, which cross two servers in opposite directions. The rule is last buffer first."""
    model = fg.envs.queues_model(buffers=(38, 25, 25, 38))
    return Problem(model, partial(_by_priority, [(3, 0), (1, 2)]), CONGESTED)


def reentrant_line() -> Problem:
    """Two stations of three classes each, at a load of 0.9. The rule is last buffer first.

    From Dai and Gluzman, "Queueing Network Controls via Deep Reinforcement Learning" (2020), with buffers of 50.
    """
    arrivals = [9 / 140, 0, 9 / 140, 0, 0, 0]
    services = [1 / 8, 1 / 2, 1 / 4, 1 / 6, 1 / 7, 1]
    # Uniformisation: a step is one event of all the clocks together, which leaves the mean number of jobs as it is.
    total = sum(arrivals) + sum(services)
    model = fg.envs.queues_model(
        buffers=50,
        routing=(3, 4, 5, 1, None, None),
        servers=((0, 1, 2), (3, 4, 5)),
        arrivals=[rate / total for rate in arrivals],
        services=[rate / total for rate in services],
    )
    return Problem(model, partial(_by_priority, [(1, 2, 0), (4, 5, 3)]), CONGESTED)


PROBLEMS: dict[str, Callable[..., Problem]] = {
    make.__name__: make for make in (lost_sales, supply_chain, shared_truck, maintenance, reservoirs, call_centre)
}

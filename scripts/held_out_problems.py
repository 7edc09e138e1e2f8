"""A hold-out set: four problems to judge a planner by, and never to develop it on.

Their numbers are made up. Each rule's defaults are the best that `fg.evaluate` found on common episodes of seed 0, in a
coarse grid and then in further ones around the best point. The docstrings give the ranges that these grids span.
`Problem.lead` plays the episodes of another seed.
"""

from collections.abc import Callable, Sequence
from functools import partial
from math import floor
from typing import Any

import numpy as np
from field_problems import STEADY, Batch, Problem, numbered

import factored_gym as fg


def _rounded(amount: float, top: int) -> np.ndarray:
    """The probabilities of 0 to `top`, for an amount that is rounded at random so as to keep its mean."""
    amount = min(max(amount, 0), top)
    below = min(floor(amount), top - 1)
    chances = np.zeros(top + 1)
    chances[below] = below + 1 - amount
    chances[below + 1] = amount - below
    return chances


def ambulances(busy: float = 0.1, worthwhile: float = 0.06) -> Problem:
    """Nine ambulances for a town of 4 by 4 zones, in steps of five minutes, with at most one call in each.

    Every idle ambulance is posted to a zone, and a move has a cost. A call is answered from its own zone, or later from
    a neighbouring one, or else much later by another service. Crews come free at the hospital. Demand is in the centre
    by day and in the suburbs by night.

    The rule is dynamic MEXCLP: it makes the one move that adds most to the expected coverage, if each ambulance is away
    with the chance `busy` and the gain is over `worthwhile`.

    Searched on 50 episodes: `busy` from 0.05 to 0.65, and `worthwhile` from 0.02 to 0.25.
    """
    fleet = 9
    side = 4
    hospital = 5
    zones = range(side * side)
    rooms = [fleet if zone == hospital else 2 for zone in zones]
    idle = numbered("idle", len(zones))
    posts = numbered("post", len(zones))
    responders = numbered("responder", len(zones))
    sent = numbered("sent", len(zones))
    people = {
        "day": np.array([1, 2, 1, 1, 2, 8, 6, 1, 1, 5, 7, 2, 1, 1, 2, 1]),
        "night": np.array([4, 3, 1, 3, 2, 2, 1, 2, 1, 1, 3, 1, 5, 2, 1, 4]),
    }
    rates = {"day": 0.4, "night": 0.25}
    demand = {shift: rates[shift] * people[shift] / people[shift].sum() for shift in rates}
    late, missed, move = 3, 10, 0.4

    def distance(a: int, b: int) -> int:
        return abs(a // side - b // side) + abs(a % side - b % side)

    # For each zone, who is asked to answer its calls, in order.
    near = [[zone, *(other for other in zones if distance(zone, other) == 1)] for zone in zones]

    def responder(zone: int, call: str, *posted: int) -> str:
        if call != f"zone_{zone}":
            return "no_call"
        return next((posts[other] for other, units in zip(near[zone], posted, strict=True) if units), "outside")

    def dispatch(zone: int) -> fg.Intermediate:
        asked = [posts[other] for other in near[zone]]
        return fg.Intermediate(
            responders[zone], ["no_call", "outside", *asked], ["call", *asked], partial(responder, zone)
        )

    def next_idle(zone: int, posted: int, gone: int, freed: int = 0) -> int:
        return min(max(posted - gone, 0) + freed, rooms[zone])

    def staffing(zone: int) -> fg.Transition:
        parents = [posts[zone], sent[zone], *(["freed"] if zone == hospital else [])]
        return fg.Transition(idle[zone], parents, partial(next_idle, zone))

    def delay(zone: int, who: str) -> float:
        return -{"no_call": 0, posts[zone]: 0, "outside": missed}.get(who, late)

    def freeing(waiting: int) -> np.ndarray:
        return _rounded(max(fleet - waiting, 0) / 12, 1)  # a job takes an hour

    model = fg.FactoredMDP(
        variables={**{idle[zone]: range(rooms[zone] + 1) for zone in zones}, "shift": ["day", "night"]},
        action_variables={posts[zone]: range(rooms[zone] + 1) for zone in zones},
        intermediates=[
            fg.Sum("waiting", idle),
            fg.Intermediate("freed", range(2), ["waiting"], freeing),
            fg.Intermediate(
                "call",
                [*numbered("zone", len(zones)), "none"],
                ["shift"],
                lambda shift: [*demand[shift], 1 - rates[shift]],
            ),
            *map(dispatch, zones),
            *(fg.Sum(sent[zone], {responders[other]: {posts[zone]: 1} for other in near[zone]}) for zone in zones),
        ],
        transitions=[*map(staffing, zones), fg.Transition("shift", ["shift"], [[0.99, 0.01], [0.01, 0.99]])],
        rewards=[
            *(fg.Reward([responders[zone]], partial(delay, zone)) for zone in zones),
            *(
                fg.Reward([idle[zone], posts[zone]], lambda here, posted: -move * max(posted - here, 0))
                for zone in zones
            ),
        ],
        constraints=[fg.Budget(posts, at_least="waiting", at_most="waiting")],
        start={**{idle[zone]: int(zone in (0, 3, 5, 6, 9, 10, 11, 12, 15)) for zone in zones}, "shift": "day"},
        criterion="average",
    )
    covers = np.array([[other in near[zone] for other in zones] for zone in zones], dtype=float)

    def added_coverage(units: np.ndarray, calls: np.ndarray) -> np.ndarray:
        """The cost that one more ambulance would save in each zone."""
        own = late * calls * busy**units
        wider = (missed - late) * (calls * busy ** (units @ covers)) @ covers
        return (1 - busy) * (own + wider)

    def mexclp(state: Batch, t: int) -> Batch:
        units = np.stack([state[name] for name in idle], axis=1)
        calls = np.where(state["shift"][:, None] == "day", demand["day"], demand["night"])
        one = np.eye(len(zones), dtype=int)
        # Axes: the state, the zone that an ambulance leaves, and the zone that it goes to.
        without = np.maximum(units[:, None] - one, 0)
        worth = added_coverage(without, calls[:, None])
        gains = worth - np.diagonal(worth, axis1=1, axis2=2)[:, :, None]
        possible = (units > 0)[:, :, None] & (units < rooms)[:, None]
        gains = np.where(possible, gains, -np.inf).reshape(len(units), -1)
        origin, target = np.divmod(gains.argmax(axis=1), len(zones))
        goes = gains.max(axis=1, keepdims=True) > worthwhile
        posted = units + goes * (one[target] - one[origin])
        return dict(zip(posts, posted.T, strict=True))

    return Problem(model, mexclp, STEADY)


def mixed_fishery(targets: Sequence[float] = (4, 3, 3, 4), trigger: float = 17, limit: float = 2) -> Problem:
    """Six fish stocks and four fleets, year by year. A fleet cannot help catching two or three stocks at once.

    Stocks grow logistically, with good and bad years that depend on the climate. The first eats the last. A depleted
    stock recovers slowly and brings a fine, and a change of effort has a cost.

    The rule is the hockey-stick harvest control rule on each fleet's weakest stock: the target effort above the biomass
    `trigger`, falling in a line to nothing at `limit`.

    Searched on 50 episodes: each fleet's target from 1 or 2 to 3 or 4, `trigger` from 8 to 20, and `limit` from 0 to 8.
    """
    top = 20
    species = ["cod", "haddock", "plaice", "sole", "mackerel", "herring"]
    growth = dict(zip(species, [0.4, 0.55, 0.45, 0.35, 0.5, 0.75], strict=True))
    prices = dict(zip(species, [5, 3, 2.5, 8, 2.5, 1.5], strict=True))
    warming = dict(zip(species, [-0.3, -0.15, 0, 0.25, 0.25, -0.1], strict=True))
    # The fishing mortality that a unit of a fleet's effort causes, in hundredths.
    gears = {
        "otter_trawl": {"cod": 4, "haddock": 8, "plaice": 2},
        "beam_trawl": {"plaice": 6, "sole": 4},
        "gill_net": {"cod": 4, "sole": 2},
        "purse_seine": {"mackerel": 6, "herring": 8},
    }
    running = dict(zip(gears, [2.2, 2, 1.4, 1.2], strict=True))
    efforts = range(5)
    climates = {"cold": -1, "warm": 1}
    years = {"bad": 0.3, "usual": 1, "good": 1.7}

    def caught(stock: int, mortality: int) -> float:
        return stock * (1 - np.exp(-mortality / 100))

    def next_stock(fish: str, stock: int, mortality: int, climate: str, year: str, cod: int = 0) -> np.ndarray:
        left = stock - caught(stock, mortality)
        rate = growth[fish] * (1 + warming[fish] * climates[climate]) * years[year]
        thin = min(left / 4, 1)  # few fish breed badly
        eaten = 0.01 * cod * left
        strays = 0.05  # so that no stock is gone for ever
        return _rounded(left + rate * thin * left * (1 - left / top) - eaten + strays, top)

    def living(fish: str) -> fg.Transition:
        parents = [fish, f"mortality_{fish}", "climate", "year", *(["cod"] if fish == "herring" else [])]
        return fg.Transition(fish, parents, partial(next_stock, fish))

    def mortality(fish: str) -> fg.Sum:
        return fg.Sum(f"mortality_{fish}", {fleet: gear[fish] for fleet, gear in gears.items() if fish in gear})

    def landings(fish: str, stock: int, mortality: int) -> float:
        return prices[fish] * caught(stock, mortality) - 5 * (stock < 4)

    def expenses(fleet: str, effort: int, last: int) -> float:
        return -running[fleet] * effort - 0.5 * abs(effort - last)

    model = fg.FactoredMDP(
        variables={
            **dict.fromkeys(species, range(top + 1)),
            **{f"last_{fleet}": efforts for fleet in gears},
            "climate": list(climates),
        },
        action_variables=dict.fromkeys(gears, efforts),
        intermediates=[fg.Intermediate("year", list(years), [], [0.3, 0.4, 0.3]), *map(mortality, species)],
        transitions=[
            *map(living, species),
            *(fg.Transition(f"last_{fleet}", [fleet], lambda effort: effort) for fleet in gears),
            fg.Transition("climate", ["climate"], [[0.9, 0.1], [0.1, 0.9]]),
        ],
        rewards=[
            *(fg.Reward([fish, f"mortality_{fish}"], partial(landings, fish)) for fish in species),
            *(fg.Reward([fleet, f"last_{fleet}"], partial(expenses, fleet)) for fleet in gears),
        ],
        start={
            **dict(zip(species, [6, 12, 11, 7, 14, 10], strict=True)),
            **{f"last_{fleet}": 3 for fleet in gears},
            "climate": "cold",
        },
        discount=0.95,
    )

    def hockey_stick(state: Batch, t: int) -> Batch:
        chosen = {}
        for (fleet, gear), target in zip(gears.items(), targets, strict=True):
            weakest = np.min([state[fish] for fish in gear], axis=0)
            share = np.clip((weakest - limit) / (trigger - limit), 0, 1)
            chosen[fleet] = np.round(target * share)
        return chosen

    return Problem(model, hockey_stick, {"max_steps": 150})


def exploration(burden: float = 0.8, hurdle: float = -2, learning: float = 0.5) -> Problem:
    """An oil company's licence with 18 prospects in three plays, drilled one at a time until it stops.

    Each result changes the odds of the other prospects in its play, and moving the rig to another play has a cost. On
    stopping, a play is developed if its finds pay for a hub at that day's price.

    The rule drills the prospect of the highest expected monetary value while that is over `hurdle`. A find is charged
    the share `burden` of what its hub still lacks, and a well gets a credit of `learning` for each other prospect that
    it informs about, which fades with the wells in its play.

    Searched on 2,000 episodes: `burden` from 0 to 1, `hurdle` from -8 to 4, and `learning` from 0 to 4. Returns vary
    widely, so a lead needs thousands of episodes too.
    """
    volumes = {"shelf": [3, 3, 2, 2, 1, 1], "slope": [6, 5, 4, 3, 2, 2], "deep": [12, 9, 7, 5, 4, 3]}
    priors = {"shelf": (2, 2), "slope": (1, 2), "deep": (0.5, 1.8)}  # of a beta distribution: finds and dry wells
    wells = {"shelf": 7, "slope": 11, "deep": 18}
    hubs = {"shelf": 25, "slope": 60, "deep": 120}
    prices = {"low": 12, "middle": 16, "high": 20}
    towing = 4
    prospects = {play: numbered(play, len(sizes)) for play, sizes in volumes.items()}
    play_of = {prospect: play for play in prospects for prospect in prospects[play]}
    volume_of = {name: size for play in prospects for name, size in zip(prospects[play], volumes[play], strict=True)}
    drill = {prospect: f"drill_{prospect}" for prospect in play_of}
    campaigns = {play: tuple(drill[prospect] for prospect in prospects[play]) for play in prospects}
    results = ["undrilled", "dry", "oil"]

    def odds(play: str, finds: Any, failures: Any) -> Any:
        good, bad = priors[play]
        return (good + finds) / (good + bad + finds + failures)

    def result(play: str, finds: int, failures: int) -> dict[str, float]:
        chance = odds(play, finds, failures)
        return {"oil": chance, "dry": 1 - chance}

    def drilling(prospect: str) -> fg.Transition:
        play = play_of[prospect]
        drilled = fg.Override([f"finds_{play}", f"failures_{play}"], partial(result, play))
        return fg.Transition(prospect, [prospect], np.eye(3), {drill[prospect]: drilled})

    def tallies(play: str) -> list[fg.Sum]:
        return [
            fg.Sum(f"finds_{play}", {prospect: {"oil": 1} for prospect in prospects[play]}),
            fg.Sum(f"failures_{play}", {prospect: {"dry": 1} for prospect in prospects[play]}),
            fg.Sum(f"reserves_{play}", {prospect: {"oil": volume_of[prospect]} for prospect in prospects[play]}),
        ]

    def next_rig(rig: str, action: str) -> str:
        return next((play for play in campaigns if action in campaigns[play]), "released")

    def well_cost(play: str, rig: str) -> float:
        return -wells[play] - towing * (rig != play)

    def development(play: str) -> fg.Reward:
        def profit(reserves: int, price: str) -> float:
            return max(prices[price] * reserves - hubs[play], 0)

        return fg.Reward([], 0, {"stop": fg.Override([f"reserves_{play}", "price"], profit)})

    model = fg.FactoredMDP(
        variables={**dict.fromkeys(play_of, results), "rig": [*prospects, "released"], "price": list(prices)},
        actions=["stop", *drill.values()],
        intermediates=[tally for play in prospects for tally in tallies(play)],
        transitions=[
            *map(drilling, play_of),
            fg.Transition("rig", ["rig", fg.ACTION], next_rig),
            fg.Transition("price", ["price"], [[0.95, 0.05, 0], [0.05, 0.9, 0.05], [0, 0.05, 0.95]]),
        ],
        rewards=[
            fg.Reward([], 0, {campaigns[play]: fg.Override(["rig"], partial(well_cost, play)) for play in prospects}),
            *map(development, prospects),
        ],
        preconditions=[fg.Precondition(drill[prospect], [prospect], [True, False, False]) for prospect in play_of],
        terminals=[fg.Terminal(["rig"], lambda rig: rig == "released")],
        start={**dict.fromkeys(play_of, "undrilled"), "rig": "shelf", "price": "middle"},
        discount=1,
    )

    def monetary_values(play: str, state: Batch) -> np.ndarray:
        """For each of the play's prospects and each state."""
        price = np.select([state["price"] == name for name in prices], list(prices.values()))
        known = np.stack([state[prospect] for prospect in prospects[play]])
        sizes = np.array(volumes[play])
        finds = (known == "oil").sum(axis=0)
        failures = (known == "dry").sum(axis=0)
        lacking = np.maximum(hubs[play] - price * (sizes @ (known == "oil")), 0)
        prize = np.maximum(price * sizes[:, None] - burden * lacking, 0)
        credit = learning * (len(sizes) - 1 - finds - failures) / (1 + finds + failures)
        value = odds(play, finds, failures) * prize + credit - wells[play] - towing * (state["rig"] != play)
        return np.where(known == "undrilled", value, -np.inf)

    def best_prospect(state: Batch, t: int) -> np.ndarray:
        values = np.concatenate([monetary_values(play, state) for play in prospects])
        return np.where(values.max(axis=0) > hurdle, 1 + values.argmax(axis=0), 0)

    return Problem(model, best_prospect)


def irrigation(usual: int = 6, flowering: int = 9, showers: int = 3, reserve: float = 4) -> Problem:
    """Five fields that share a pump and a season's allotment of water, for 36 steps of three days.

    A crop that is short of water may lose vigour for good, most of all while it flowers. The harvest pays by vigour.

    The rule is management-allowed depletion: a field is watered at or below the moisture `usual`, or `flowering` in
    that stage, less `showers` if rain is forecast. Those furthest below come first. `reserve` turns are kept for each
    field that has yet to finish flowering.

    Searched on 300 episodes: `usual` from 1 to 8, `flowering` from 3 to 10, `showers` from 0 to 4, and `reserve` from 0
    to 6.
    """
    steps = 36
    capacity = 10  # centimetres of water that the roots can reach
    dose = 3
    pump = 2
    allotment = 36
    worths = [60, 45, 45, 30, 25]
    peaks = [14, 17, 20, 22, 25]  # the middle of each crop's flowering
    fields = range(len(worths))
    moistures = numbered("moisture", len(fields))
    vigours = numbered("vigour", len(fields))
    waters = numbered("water", len(fields))
    uses = numbered("use", len(fields))
    heat = {"hot": 1.4, "mild": 1, "showers": 0.6}

    def flowers(i: int, step: int) -> bool:
        return abs(step - peaks[i]) <= 3

    def use(i: int, forecast: str, step: int) -> np.ndarray:
        canopy = 0.5 + 1.2 * np.exp(-(((step - peaks[i]) / 10) ** 2))
        return _rounded(heat[forecast] * canopy, 3)

    def next_moisture(moisture: int, water: int, rain: int, used: int) -> int:
        return min(max(moisture + dose * water + rain - used, 0), capacity)

    def next_vigour(i: int, vigour: int, moisture: int, step: int) -> np.ndarray:
        stress = max(1 - moisture / 4, 0)
        return _rounded(vigour - stress * (0.7 if flowers(i, step) else 0.15), 5)

    def harvest(i: int, vigour: int, step: int) -> float:
        return worths[i] * vigour / 5 * (step == steps - 1)

    model = fg.FactoredMDP(
        variables={
            **dict.fromkeys(moistures, range(capacity + 1)),
            **dict.fromkeys(vigours, range(6)),
            "allotment": range(allotment + 1),
            "forecast": list(heat),
        },
        action_variables=dict.fromkeys(waters, range(2)),
        intermediates=[
            fg.Sum("turns", waters),
            fg.Intermediate("rain", [0, 1, 3], ["forecast"], [[1.0, 0, 0], [0.8, 0.2, 0], [0.25, 0.4, 0.35]]),
            *(fg.Intermediate(uses[i], range(4), ["forecast", fg.STEP], partial(use, i)) for i in fields),
        ],
        transitions=[
            *(fg.Transition(moistures[i], [moistures[i], waters[i], "rain", uses[i]], next_moisture) for i in fields),
            *(
                fg.Transition(vigours[i], [vigours[i], f"{moistures[i]}'", fg.STEP], partial(next_vigour, i))
                for i in fields
            ),
            fg.Transition("allotment", ["allotment", "turns"], lambda left, turns: max(left - turns, 0)),
            fg.Transition("forecast", ["forecast"], [[0.7, 0.25, 0.05], [0.25, 0.5, 0.25], [0.15, 0.45, 0.4]]),
        ],
        rewards=[
            fg.Reward(["turns"], lambda turns: -0.5 * turns),
            *(fg.Reward([f"{vigours[i]}'", fg.STEP], partial(harvest, i)) for i in fields),
        ],
        constraints=[fg.Budget(waters, at_most=pump), fg.Budget(waters, at_most="allotment")],
        start={**dict.fromkeys(moistures, 7), **dict.fromkeys(vigours, 5), "allotment": allotment, "forecast": "mild"},
        horizon=steps,
    )

    def allowed_depletion(state: Batch, t: int) -> Batch:
        sensitive = np.array([[flowers(i, t) or flowers(i, t + 1)] for i in fields])
        triggers = np.where(sensitive, flowering, usual) - showers * (state["forecast"] == "showers")
        deficits = triggers - np.stack([state[name] for name in moistures])
        kept = reserve * sum(t <= peak + 3 for peak in peaks)
        alive = np.stack([state[name] > 0 for name in vigours])
        wanted = (deficits >= 0) & alive & (sensitive | (state["allotment"] > kept))
        # A stable sort gives ties to the dearer crop.
        ranks = np.where(wanted, -deficits, capacity).argsort(axis=0, kind="stable").argsort(axis=0)
        watered = wanted & (ranks < np.minimum(pump, state["allotment"]))
        return dict(zip(waters, watered.astype(int), strict=True))

    return Problem(model, allowed_depletion)


HELD_OUT: dict[str, Callable[..., Problem]] = {
    make.__name__: make for make in (ambulances, mixed_fishery, exploration, irrigation)
}

"""Families of seeded models that `Exact` can judge. Many are of the kinds on which a fit goes wrong."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

import factored_gym as fg
from factored_gym.envs import epidemic_model, inventory_model, queues_model, sysadmin_model

Random = np.random.Generator


def _objective(random: Random) -> dict[str, Any]:
    return [{"discount": 0.9}, {"discount": 0.95}, {"discount": 0.98}, {"horizon": 30}][random.integers(4)]  # type: ignore[return-value]


def random_network(random: Random, sharpness: float = 1.0, reward_width: int = 2) -> fg.FactoredMDP:
    """Tables drawn at random. Sharp ones are nearly certain, and a wide reward pays in one of its cells only."""
    sizes = [int(size) for size in random.choice([2, 2, 3], random.integers(9, 11))]
    names, actions = [f"v{k}" for k in range(len(sizes))], [f"a{k}" for k in range(random.integers(3, 7))]

    def transition(own: int) -> fg.Transition:
        parents = sorted({own, *random.choice(len(sizes), 2).tolist()})
        draw = partial(random.dirichlet, np.full(sizes[own], 1 / sharpness), [sizes[k] for k in parents])
        changed = {action: draw() for action in actions if random.random() < 0.3}
        return fg.Transition(names[own], [names[k] for k in parents], draw(), changed)

    def reward() -> fg.Reward:
        scope = random.choice(len(sizes), reward_width, replace=False)
        table = random.normal(size=[sizes[k] for k in scope])
        return fg.Reward([names[k] for k in scope], table if reward_width < 3 else 1.0 * (table == table.max()))

    transitions, rewards = [*map(transition, range(len(sizes)))], [reward() for _ in range(12 // reward_width)]
    variables, start = dict(zip(names, sizes, strict=True)), dict.fromkeys(names, 0)
    return fg.FactoredMDP(variables, actions, transitions, rewards, start, **_objective(random))


def _moves(size: int, slip: float) -> list[fg.Transition]:
    def move(step: int) -> Callable[[int], Any]:
        return lambda at: {at: slip, at + step: 1 - slip} if 0 <= at + step < size else at

    ways = {"x": ("east", "west"), "y": ("north", "south")}
    return [
        fg.Transition(axis, [axis], np.eye(size), {up: move(1), down: move(-1)}) for axis, (up, down) in ways.items()
    ]


def errands(random: Random, size: int | None = None, n: int | None = None, in_order: bool = False) -> fg.FactoredMDP:
    """Visit some places of a grid. Each pays when it is reached; if they come `in_order`, only the last does."""
    size, n = size or int(random.integers(8, 14)), n or int(random.integers(4, 6))
    places, done = (
        [tuple(place) for place in random.integers(size, size=(n, 2)).tolist()],
        [f"done_{k}" for k in range(n)],
    )

    def is_due(k: int, x: int, y: int, own: int, *earlier: int) -> bool:
        return (x, y) == places[k] and not own and all(earlier)

    scopes = [["x", "y", done[k], *(done[k - 1 : k] if in_order else [])] for k in range(n)]
    marks = [
        fg.Transition(
            done[k], [done[k]], np.eye(2), {"do": fg.Override(scope, lambda *v, k=k: int(v[2] or is_due(k, *v)))}
        )
        for k, scope in enumerate(scopes)
    ]
    paid = [
        fg.Reward([], 0, {"do": fg.Override(scope, lambda *v, k=k: 20 * is_due(k, *v))})
        for k, scope in enumerate(scopes)
    ]
    return fg.FactoredMDP(
        {"x": size, "y": size} | dict.fromkeys(done, 2),
        ["east", "west", "north", "south", "do"],
        [*_moves(size, 0.1), *marks],
        [fg.Reward([], -random.choice([0.0, 1.0])), *(paid[-1:] if in_order else paid)],
        dict.fromkeys(["x", "y", *done], 0),
        discount=0.98,
        terminals=[fg.Terminal(done, lambda *flags: all(flags))],
    )


def lock(random: Random) -> fg.FactoredMDP:
    """A tumbler's key works only after the one before, and a wrong key may drop it. Idling may pay a little."""
    n, slip = int(random.integers(11, 13)), random.uniform(0.2, 0.9)
    names, keys = [f"tumbler_{k}" for k in range(n)], ["a", "b", "c"]

    def tumbler(k: int) -> fg.Transition:
        right = fg.Override(names[max(k - 1, 0) : k + 1], lambda *up: int(k == 0 or any(up)))
        key, wrong = random.permutation(keys)[:2].tolist()
        return fg.Transition(names[k], [names[k]], np.eye(2), {key: right, wrong: np.array([[1, 0], [slip, 1 - slip]])})

    rewards = [fg.Reward(names[-3:], lambda *up: float(all(up))), fg.Reward([], 0, {"idle": random.choice([0, 0.02])})]
    return fg.FactoredMDP(
        dict.fromkeys(names, 2), [*keys, "idle"], [*map(tumbler, range(n))], rewards, dict.fromkeys(names, 0), 0.97
    )


def odometer(random: Random, n: int | None = None) -> fg.FactoredMDP:
    """A wheel turns on only if all lower ones show their last digit, and those then go back. The last reading pays."""
    n = n or 7
    names, digits = [f"wheel_{k}" for k in range(n)], 3
    discount = float(random.choice([0.985, 0.99]))

    def wheel(k: int) -> fg.Transition:
        turn = fg.Override(names[: k + 1], lambda *low: min(low[-1] + (min(low[:-1], default=2) == 2), digits - 1))
        back = {f"turn_{j}": fg.Override([], np.eye(digits)[0]) for j in range(k + 1, n)}
        return fg.Transition(names[k], [names[k]], np.eye(digits), {f"turn_{k}": turn} | back)

    reward = fg.Reward(names[-random.integers(3, 6) :], lambda *high: float(min(high) == digits - 1))
    start = dict.fromkeys(names, 0) | dict.fromkeys(names[-2:], digits - 1)
    return fg.FactoredMDP(
        dict.fromkeys(names, digits),
        [f"turn_{k}" for k in range(n)],
        [*map(wheel, range(n))],
        [reward],
        start,
        discount,
    )


def maintenance(random: Random) -> fg.FactoredMDP:
    """Machines in series wear out, and the line is as good as the worse of each two neighbours."""
    n, levels = [(3, 12), (4, 7), (5, 5)][random.integers(3)]
    names = [f"wear_{k}" for k in range(n)]

    def wear(name: str) -> fg.Transition:
        rate = random.uniform(0.1, 0.4)
        return fg.Transition(
            name, [name], lambda w: {w: 1 - rate, w + 1: rate} if w + 1 < levels else w, {f"fix_{name}": lambda w: 0}
        )

    output = [fg.Reward(names[k : k + 2], lambda a, b: 1 - (max(a, b) / (levels - 1)) ** 2) for k in range(n - 1)]
    costs = fg.Reward([], 0, {f"fix_{name}": -random.uniform(0.5, 3) for name in names})
    actions, start = ["run", *(f"fix_{name}" for name in names)], dict.fromkeys(names, 0)
    return fg.FactoredMDP(
        dict.fromkeys(names, levels), actions, [*map(wear, names)], [*output, costs], start, **_objective(random)
    )


def _inventory(random: Random) -> fg.FactoredMDP:
    demand, cost = random.uniform(1, 3), random.uniform(3, 15)
    return inventory_model(12, 6, 4, n_seasons=int(random.integers(3, 7)), mean_demand=demand, backlog_cost=cost)


FAMILIES: dict[str, Callable[[Random], fg.FactoredMDP]] = {
    "random tables": random_network,
    "nearly certain tables": partial(random_network, sharpness=20),
    "rewards in single cells": partial(random_network, sharpness=8, reward_width=6),
    "errands": errands,
    "errands in order": partial(errands, in_order=True),
    "combination lock": lock,
    "odometer": odometer,
    "maintenance": maintenance,
    "inventory": _inventory,
    "two queues": lambda random: queues_model(
        int(random.integers(25, 45)),
        [None, None],
        [[0, 1]],
        random.uniform(0.05, 0.12, 2).tolist(),
        random.uniform(0.2, 0.35, 2).tolist(),
        0.97,
    ),
    "SysAdmin": lambda random: sysadmin_model(10, random.choice(["ring", "star"]).item(), **_objective(random)),
    "epidemic": lambda random: epidemic_model(
        7, graph_seed=int(random.integers(1000)), infection=random.uniform(0.04, 0.3)
    ),
}

"""Intersections: the signals along a one-way corridor with side streets."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from factored_gym.envs.selection import Action, most_urgent, picked, picking
from factored_gym.model import FactoredMDP, Reward, Transition
from factored_gym.policies import Heuristic, Policy
from factored_gym.simulation import TaskEnv
from factored_gym.support.arrays import Ints
from factored_gym.support.checks import check_choice, check_integer, check_number
from factored_gym.support.memory import require_memory

if TYPE_CHECKING:
    from factored_gym.rendering.canvas import Canvas

FULL_QUEUE_COST = 2.0
_BYTES_PER_SIGNAL, _BYTES_PER_QUEUE_CELL = 12_000, 300  # rough, to refuse an absurd size before building it
_OTHER_ROAD = {"main": "side", "side": "main"}
_Law = Callable[..., object]


def intersections_model(
    n_signals: int = 8,
    capacity: int = 3,
    main_traffic: float = 0.3,
    side_traffic: float = 0.1,
    switch_cost: float = 1.0,
    discount: float = 0.95,
    horizon: int | None = None,
    joint: bool = False,
) -> FactoredMDP:
    """The Intersections model. `n_signals=2` has 1,024 states and can be solved exactly.

    Args:
        n_signals: The number of intersections.
        capacity: The most cars that a queue holds.
        main_traffic: The probability that a car enters the corridor, each step.
        side_traffic: The same for each side street.
        switch_cost: What it costs to switch a signal.
        discount: The model's discount.
        horizon: The model's horizon, if any.
        joint: Whether actions are joint, and switch any signals in the same step.

    Returns:
        The model, as `envs.intersections.IntersectionsEnv` describes it.

    Raises:
        InputError: If an argument is out of range.
        MemoryLimitError: If the model would be too large.
    """
    n, capacity = check_integer("n_signals", n_signals), check_integer("capacity", capacity)
    main_traffic = check_number("main_traffic", main_traffic, 0, 1)
    side_traffic = check_number("side_traffic", side_traffic, 0, 1)
    check_choice("joint", joint, [False, True])
    require_memory(
        n * (1 + joint) * (_BYTES_PER_QUEUE_CELL * (capacity + 1) ** 4 + _BYTES_PER_SIGNAL),
        f"{n:,} signals with queues of {capacity:,}",
    )
    switches = [f"switch_{i}" for i in range(n)]

    def after_arrivals(queue: int, traffic: float) -> dict[int, float]:
        return {queue: 1 - traffic, queue + 1: traffic} if queue < capacity else {queue: 1}

    def main_queue(i: int) -> Transition:
        signals = range(max(0, i - 1), i + 1)
        parents = [f"{part}_{k}" for k in signals for part in ("green", "main")]
        parents += [f"main_{i + 1}"] * (i + 1 < n)
        parents += [switches[k] for k in signals if joint]

        def following(switched: int | None, *values: Any) -> int | dict[int, float]:
            now = dict(zip(parents, values, strict=True))

            def leaves(k: int) -> int:
                has_room = now.get(f"main_{k + 1}", 0) < capacity
                is_switched = now[switches[k]] if joint else k == switched
                return int(now[f"green_{k}"] == "main" and not is_switched and now[f"main_{k}"] > 0 and has_room)

            staying = now[f"main_{i}"] - leaves(i)
            return staying + leaves(i - 1) if i else after_arrivals(staying, main_traffic)

        overrides = {switches[k]: partial(following, k) for k in signals if not joint}
        return Transition(f"main_{i}", parents, partial(following, None), overrides)

    def side_queue(moving: bool) -> Callable[[str, int], dict[int, float]]:
        return lambda green, queue: after_arrivals(queue - (moving and green == "side" and queue > 0), side_traffic)

    flowing, halted = side_queue(True), side_queue(False)

    def switchable(i: int, name: str, parents: list[str], held: _Law, switched: _Law) -> Transition:
        """A variable that follows one of two functions, as signal i is held or switched."""
        if joint:
            return Transition(name, [switches[i], *parents], lambda switch, *now: (switched if switch else held)(*now))
        return Transition(name, parents, held, {switches[i]: switched})

    variables: dict[str, int | tuple[str, str]] = {}
    transitions = []
    for i in range(n):
        variables |= {f"green_{i}": ("main", "side"), f"main_{i}": capacity + 1, f"side_{i}": capacity + 1}
        transitions += [
            switchable(i, f"green_{i}", [f"green_{i}"], lambda green: green, lambda green: _OTHER_ROAD[green]),
            main_queue(i),
            switchable(i, f"side_{i}", [f"green_{i}", f"side_{i}"], flowing, halted),
        ]
    waiting = [-queue - FULL_QUEUE_COST * (queue == capacity) for queue in range(capacity + 1)]
    cost = check_number("switch_cost", switch_cost, 0)
    switching = (
        [Reward([name], [0, -cost]) for name in switches] if joint else [Reward([], 0, {tuple(switches): -cost})]
    )
    return FactoredMDP(
        variables,
        **picking(switches, "hold", n if joint else None, "n_signals"),
        transitions=transitions,
        rewards=[
            *(Reward([name], waiting) for name in variables if not name.startswith("green")),
            *switching,
        ],
        start=dict.fromkeys(variables, 0),
        discount=discount,
        horizon=horizon,
        name="Intersections",
    )


def _signals(states: Ints) -> Ints:
    """Three arrays with the axes (signal, ...): whether the side street is green, and the two queues."""
    return states.reshape(-1, 3, *states.shape[1:]).swapaxes(0, 1)


def _pressure_rule(most: int | None, states: Ints) -> Ints:
    side_is_green, main, side = _signals(states)
    coming = np.zeros(main.shape)
    coming[1:] = 0.5 * (main[:-1] > 0) * (1 - side_is_green[:-1])
    pressure = np.where(side_is_green, 1, -1) * (main + coming - side)
    return most_urgent(pressure, most)


class IntersectionsEnv(TaskEnv):
    """Run the signals along a corridor, whose queues feed each other.

    Variables:
        For each signal i: `green_i`, "main" or "side"; and the queues `main_i` and `side_i`, from 0 to `capacity` cars.
        A green queue lets one car go each step. Cars from `main_i` join `main_{i+1}`, and wait if that is full. Cars
        arrive at random at `main_0` and at each side street; those that find their queue full are turned away. Queues
        start empty, with the main road green.

    Actions:
        0 holds all signals. i + 1 switches signal i, where no car moves during that step. With `joint`, an action
        holds `switch_i`, 0 or 1, for each signal.

    Rewards:
        -1 for each waiting car, a further -2 for each full queue, and -`switch_cost` for each switch.

    Episode end:
        None of its own. `gym.make` truncates an episode after 200 steps, and so does a `horizon`.

    Arguments:
        `n_signals=8`; `capacity=3`; `main_traffic=0.3` and `side_traffic=0.1`, the chance that a car arrives;
        `switch_cost=1`; `discount=0.95`, `horizon=None` and `joint=False`.
    """

    build_model = intersections_model

    def heuristic_policy(self) -> Policy:
        """Switches the signal whose red queue most exceeds its green one; with `joint`, all where it does.

        Cars one signal away count half.
        """
        return Heuristic(self.model, partial(_pressure_rule, len(self.model.action_variables) or None))

    def as_text(self, state: Ints) -> str:
        """Internal: the state for "ansi"."""
        side_is_green, main, side = _signals(state)
        rows = {
            "signal": range(len(main)),
            "green": ["side" if green else "main" for green in side_is_green],
            "main queue": main,
            "side queue": side,
        }
        return "\n".join(f"{label:<10}" + "".join(f"{cell:>6}" for cell in row) for label, row in rows.items())

    def as_picture(self, state: Ints, action: Action | None) -> "Canvas":
        """Internal: the state for "rgb_array"."""
        from factored_gym.rendering.tasks import draw_corridor  # Pillow is slow to import

        return draw_corridor(_signals(state), self.model.sizes[1] - 1, picked(action))


IntersectionsVectorEnv = IntersectionsEnv.vectorize

"""Intersections: the signals along a one-way corridor with side streets."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from factored_gym.model import FactoredMDP, Reward, Transition
from factored_gym.policies import Policy, RulePolicy
from factored_gym.simulation import TaskEnv
from factored_gym.support.arrays import Ints
from factored_gym.support.checks import check_integer, check_number
from factored_gym.support.memory import require_memory

if TYPE_CHECKING:
    from factored_gym.drawing.canvas import Canvas

FULL_QUEUE_COST = 2.0
_BYTES_PER_SIGNAL, _BYTES_PER_QUEUE_CELL = 12_000, 300  # rough, to refuse an absurd size before building it


def intersections_model(
    n_signals: int = 8,
    capacity: int = 3,
    main_traffic: float = 0.3,
    side_traffic: float = 0.1,
    switch_cost: float = 1.0,
    discount: float = 0.95,
    horizon: int | None = None,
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

    Returns:
        The model, as `envs.intersections.IntersectionsEnv` describes it.

    Raises:
        InputError: If an argument is out of range.
        MemoryLimitError: If the model would be too large.
    """
    n, capacity = check_integer("n_signals", n_signals), check_integer("capacity", capacity)
    main_traffic = check_number("main_traffic", main_traffic, 0, 1)
    side_traffic = check_number("side_traffic", side_traffic, 0, 1)
    require_memory(
        n * (_BYTES_PER_QUEUE_CELL * (capacity + 1) ** 4 + _BYTES_PER_SIGNAL),
        f"{n:,} signals with queues of {capacity:,}",
    )
    switches = [f"switch_{i}" for i in range(n)]

    def after_arrivals(queue: int, traffic: float) -> dict[int, float]:
        return {queue: 1 - traffic, queue + 1: traffic} if queue < capacity else {queue: 1}

    def main_queue(i: int) -> Transition:
        parents = [f"{part}_{k}" for k in range(max(0, i - 1), i + 1) for part in ("green", "main")]
        parents += [f"main_{i + 1}"] * (i + 1 < n)

        def following(switched: int | None, *values: Any) -> int | dict[int, float]:
            now = dict(zip(parents, values, strict=True))

            def leaves(k: int) -> int:
                has_room = now.get(f"main_{k + 1}", 0) < capacity
                return int(now[f"green_{k}"] == "main" and k != switched and now[f"main_{k}"] > 0 and has_room)

            staying = now[f"main_{i}"] - leaves(i)
            return staying + leaves(i - 1) if i else after_arrivals(staying, main_traffic)

        overrides = {switches[k]: partial(following, k) for k in range(max(0, i - 1), i + 1)}
        return Transition(f"main_{i}", parents, partial(following, None), overrides)

    def side_queue(moving: bool) -> Callable[[str, int], dict[int, float]]:
        return lambda green, queue: after_arrivals(queue - (moving and green == "side" and queue > 0), side_traffic)

    flowing, halted = side_queue(True), side_queue(False)
    keep = np.eye(2)
    variables: dict[str, int | tuple[str, str]] = {}
    transitions = []
    for i, switch in enumerate(switches):
        variables |= {f"green_{i}": ("main", "side"), f"main_{i}": capacity + 1, f"side_{i}": capacity + 1}
        transitions += [
            Transition(f"green_{i}", [f"green_{i}"], keep, {switch: 1 - keep}),
            main_queue(i),
            Transition(f"side_{i}", [f"green_{i}", f"side_{i}"], flowing, {switch: halted}),
        ]
    waiting = [-queue - FULL_QUEUE_COST * (queue == capacity) for queue in range(capacity + 1)]
    return FactoredMDP(
        variables,
        actions=["hold", *switches],
        transitions=transitions,
        rewards=[
            *(Reward([name], waiting) for name in variables if not name.startswith("green")),
            Reward([], 0, {tuple(switches): -check_number("switch_cost", switch_cost, 0)}),
        ],
        start=dict.fromkeys(variables, 0),
        discount=discount,
        horizon=horizon,
        name="Intersections",
    )


def _signals(states: Ints) -> Ints:
    """Three arrays with the axes (signal, ...): whether the side street is green, and the two queues."""
    return states.reshape(-1, 3, *states.shape[1:]).swapaxes(0, 1)


def _pressure_rule(states: Ints) -> Ints:
    side_is_green, main, side = _signals(states)
    coming = np.zeros(main.shape)
    coming[1:] = 0.5 * (main[:-1] > 0) * (1 - side_is_green[:-1])
    pressure = np.where(side_is_green, 1, -1) * (main + coming - side)
    return np.where(pressure.max(axis=0) > 0, pressure.argmax(axis=0) + 1, 0)


class IntersectionsEnv(TaskEnv):
    """Run the signals along a corridor, whose queues feed each other.

    Variables:
        For each signal i: `green_i`, "main" or "side"; and the queues `main_i` and `side_i`, from 0 to `capacity` cars.
        A green queue lets one car go each step. Cars from `main_i` join `main_{i+1}`, and wait if that is full. Cars
        arrive at random at `main_0` and at each side street; those that find their queue full are turned away. Queues
        start empty, with the main road green.

    Actions:
        0 holds all signals. i + 1 switches signal i, where no car moves during that step.

    Rewards:
        -1 for each waiting car, a further -2 for each full queue, and -`switch_cost` for a switch.

    Episode end:
        None of its own. `gym.make` truncates an episode after 200 steps, and so does a `horizon`.

    Arguments:
        `n_signals=8`; `capacity=3`; `main_traffic=0.3` and `side_traffic=0.1`, the chance that a car arrives;
        `switch_cost=1`; `discount=0.95` and `horizon=None`.
    """

    build_model = intersections_model

    def heuristic_policy(self) -> Policy:
        """Switches the signal whose red queue most exceeds its green one. Cars one signal away count half."""
        return RulePolicy(self.model, _pressure_rule)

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

    def as_picture(self, state: Ints, action: int | None) -> "Canvas":
        """Internal: the state for "rgb_array"."""
        from factored_gym.envs.pictures import draw_corridor  # Pillow is slow to import

        return draw_corridor(_signals(state), self.model.sizes[1] - 1, action)


IntersectionsVectorEnv = IntersectionsEnv.vectorize

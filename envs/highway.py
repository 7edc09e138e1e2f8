"""Highway: a fully observed adaptation of the New York driving task."""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np

from factored_gym.model import FactoredMDP, Reward, Transition
from factored_gym.policies import Heuristic, Policy
from factored_gym.simulation import TaskEnv
from factored_gym.support.arrays import Ints
from factored_gym.support.checks import check_integer, check_number
from factored_gym.support.memory import require_memory

if TYPE_CHECKING:
    from factored_gym.rendering.canvas import Canvas

SQUEEZE, HONK, PROGRESS = -10.0, -1.0, 0.1
MOVES = {"stay": 0, "left": -1, "right": 1}
_BYTES_PER_CELL, _BYTES_PER_PAIR_OF_LANES = 4000, 1000  # rough, to refuse an absurd size before building it

Row = int | list[float]
"""A certain next value, or the chance of each."""


def highway_model(
    n_lanes: int = 4,
    sight: int = 6,
    rear_sight: int = 3,
    slow_traffic: float = 0.3,
    fast_traffic: float = 0.15,
    discount: float = 0.95,
    horizon: int | None = None,
) -> FactoredMDP:
    """The Highway model. `n_lanes=3, sight=3, rear_sight=1` has 12,288 states and can be solved exactly.

    Args:
        n_lanes: The number of lanes.
        sight: How many cells the driver sees ahead, counting the car's own.
        rear_sight: How many cells the driver sees behind.
        slow_traffic: The probability that a slow truck comes into sight, for each lane and step.
        fast_traffic: The same for a fast truck.
        discount: The model's discount.
        horizon: The model's horizon, if any.

    Returns:
        The model, as `envs.highway.HighwayEnv` describes it.

    Raises:
        InputError: If an argument is out of range.
        MemoryLimitError: If the model would be too large.
    """
    n_lanes = check_integer("n_lanes", n_lanes, 2)
    depth = {"slow": check_integer("sight", sight), "fast": check_integer("rear_sight", rear_sight)}
    length = sum(depth.values())
    require_memory(
        n_lanes * (_BYTES_PER_CELL * length + _BYTES_PER_PAIR_OF_LANES * n_lanes),
        f"{n_lanes:,} lanes of {length:,} cells",
    )
    traffic = {
        "slow": check_number("slow_traffic", slow_traffic, 0, 1),
        "fast": check_number("fast_traffic", fast_traffic, 0, 1),
    }
    places = [(kind, lane, d) for kind in traffic for lane in range(n_lanes) for d in range(depth[kind])]
    cells = [f"{kind}_{lane}_{distance}" for kind, lane, distance in places]

    def by_move(function: Callable[..., Row]) -> tuple[Callable[..., Row], dict[str, Callable[..., Row]]]:
        """Tables of a function whose first argument is the lane that each action leads to."""

        def moved(move: int, lane: int, *others: int) -> Row:
            return function(min(max(lane + move, 0), n_lanes - 1), *others)

        return partial(moved, 0), {action: partial(moved, move) for action, move in MOVES.items() if move}

    def truck(kind: str, lane: int, distance: int) -> Transition:
        name = f"{kind}_{lane}_{distance}"
        entering = [1 - traffic[kind], traffic[kind]]
        source = [f"{kind}_{lane}_{distance + 1}"] if distance + 1 < depth[kind] else []
        if (kind, distance) != ("fast", 0):
            return Transition(name, source, np.eye(2) if source else entering)

        def tailgating(car: int, here: int, *behind: int) -> Row:
            return 1 if here and car == lane else behind[0] if behind else entering

        return Transition(name, ["lane", name, *source], *by_move(tailgating))

    def reward(lane: int) -> Reward:
        def earned(car: int, slow: int, fast: int) -> float:
            return (car == lane) * (SQUEEZE * slow + HONK * fast if slow or fast else PROGRESS)

        return Reward(["lane", f"slow_{lane}_0", f"fast_{lane}_0"], earned)

    return FactoredMDP(
        variables={"lane": n_lanes} | dict.fromkeys(cells, 2),
        actions=list(MOVES),
        transitions=[
            Transition("lane", ["lane"], *by_move(lambda car: car)),
            *(truck(*place) for place in places),
        ],
        rewards=[reward(lane) for lane in range(n_lanes)],
        start={"lane": n_lanes // 2} | dict.fromkeys(cells, 0),
        discount=discount,
        horizon=horizon,
        name="Highway",
        metadata={"sight": depth["slow"]},
    )


def _road(n_lanes: int, sight: int, states: Ints) -> tuple[Ints, Ints, Ints]:
    """The car's lane, and the slow and the fast trucks with the axes (lane, distance, ...)."""
    slow, fast = (part.reshape(n_lanes, -1, *states.shape[1:]) for part in np.split(states[1:], [n_lanes * sight]))
    return states[0], slow, fast


def _open_road_rule(n_lanes: int, sight: int, states: Ints) -> Ints:
    lane, slow, fast = _road(n_lanes, sight, states)
    clear_cells = np.cumprod(1 - slow[:, 1:], axis=1).sum(axis=1)
    near_centre = -np.abs(np.arange(n_lanes) - (n_lanes - 1) / 2)[:, None] / n_lanes
    danger = SQUEEZE * slow[:, 1:2].any(axis=1) + HONK * fast[:, :2].any(axis=1)
    appeal = danger + (clear_cells + near_centre) / (sight + 1)
    reach = np.clip(lane + np.array(list(MOVES.values()))[:, None], 0, n_lanes - 1)
    return np.take_along_axis(appeal, reach, axis=0).argmax(axis=0)


class HighwayEnv(TaskEnv):
    """Change lanes among slow trucks ahead and fast trucks from behind.

    Variables:
        The road is seen from the car. `lane` is the car's, from 0 at the left. `slow_l_d` is 1 if lane l has a slow
        truck d cells ahead, where 0 is level with the car. `fast_l_d` is 1 if it has a fast truck d + 1 cells behind.
        Trucks enter at the edge of sight and come one cell closer each step. A fast truck right behind the car stays
        there until the car makes way. The car starts in the middle of an empty road.

    Actions:
        0 stay, 1 left, 2 right. A change takes one step; at the edge of the road it does nothing.

    Rewards:
        In the car's current lane: -10 for squeezing past a slow truck, -1 for being honked at by a fast one, and 0.1
        if neither happens.

    Episode end:
        None of its own. `gym.make` truncates an episode after 200 steps, and so does a `horizon`.

    Arguments:
        `n_lanes=4`; `sight=6` and `rear_sight=3`, in cells; `slow_traffic=0.3` and `fast_traffic=0.15`, the chance
        that a truck comes into sight in a lane; `discount=0.95` and `horizon=None`.
    """

    build_model = highway_model

    @property
    def _dimensions(self) -> tuple[int, int]:
        return self.model.sizes[0], self.model.metadata["sight"]

    def heuristic_policy(self) -> Policy:
        """Takes the lane within reach that costs least next step; then the one that is clear for longest."""
        return Heuristic(self.model, partial(_open_road_rule, *self._dimensions))

    def as_text(self, state: Ints) -> str:
        """Internal: the state for "ansi"."""
        car, slow, fast = _road(*self._dimensions, state)
        grid = np.hstack([np.where(fast[:, ::-1], "F", "."), np.where(slow, "S", ".")])
        grid[car, fast.shape[1]] = "X" if slow[car, 0] else "C"
        rows = [" ".join(lane) for lane in grid]
        return "\n".join([*rows, "driving to the right; C car (X squeezing past), S slow truck, F fast truck"])

    def as_picture(self, state: Ints, action: int | None) -> "Canvas":
        """Internal: the state for "rgb_array"."""
        from factored_gym.rendering.tasks import draw_highway  # Pillow is slow to import

        return draw_highway(*_road(*self._dimensions, state))


HighwayVectorEnv = HighwayEnv.vectorize

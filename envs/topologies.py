"""The networks of SysAdmin: each machine's parents, and where to draw it."""

import cmath
import math
from collections.abc import Callable, Iterable
from numbers import Integral

from factored_gym.support.checks import check_choice, check_integer
from factored_gym.support.errors import InputError

Parents = list[list[int]]
"""For each machine, those that it depends on."""
_DEFAULT_MACHINES = 10


def _ring(n: int) -> Parents:
    return [[(i - 1) % n] for i in range(n)]


def _bidirectional_ring(n: int) -> Parents:
    return [[(i - 1) % n, (i + 1) % n] for i in range(n)]


def _star(n: int) -> Parents:
    return [[0] for _ in range(n)]


def _three_legs(n: int) -> Parents:
    """Machine 0 heads three chains: 1, 4, 7, ...; 2, 5, 8, ...; 3, 6, 9, ..."""
    return [[max(0, i - 3)] for i in range(n)]


def _small_rings(n: int) -> list[range]:
    count = math.isqrt(n)
    return [range(k * n // count, (k + 1) * n // count) for k in range(count)]


def _ring_of_rings(n: int) -> Parents:
    """⌊√n⌋ rings of consecutive machines, whose first machines also form a ring."""
    rings = _small_rings(n)
    parents = [[ring[place - 1]] for ring in rings for place in range(len(ring))]
    for number, ring in enumerate(rings):
        parents[ring[0]].append(rings[number - 1][0])
    return parents


def _grid_width(n: int) -> int:
    return math.isqrt(n - 1) + 1


def _grid(n: int) -> Parents:
    """Rows of ⌈√n⌉ machines; each depends on its neighbours to the left and above."""
    width = _grid_width(n)
    return [[i - 1] * (i % width > 0) + [i - width] * (i >= width) for i in range(n)]


TOPOLOGIES: dict[str, Callable[[int], Parents]] = {
    "ring": _ring,
    "bidirectional_ring": _bidirectional_ring,
    "star": _star,
    "three_legs": _three_legs,
    "ring_of_rings": _ring_of_rings,
    "grid": _grid,
}


def parents_of(topology: str | Iterable[Iterable[int]], n_machines: int | None) -> Parents:
    """Each machine's parents, from a topology's name or from a user's list, which is checked."""
    if isinstance(topology, str):
        check_choice("topology", topology, TOPOLOGIES)
        n = _DEFAULT_MACHINES if n_machines is None else check_integer("n_machines", n_machines)
        # In the smallest networks a machine would be its own neighbour, or one neighbour twice.
        return [[p for p in dict.fromkeys(feeders) if p != i] for i, feeders in enumerate(TOPOLOGIES[topology](n))]
    rows = list(topology) if isinstance(topology, Iterable) and not isinstance(topology, dict) else []
    if not rows or not all(isinstance(row, Iterable) for row in rows):
        raise InputError(f"topology must be a name or a list with each machine's parents, got {topology!r}")
    if n_machines is not None and n_machines != len(rows):
        raise InputError(f"n_machines is {n_machines!r}, but the topology lists {len(rows)} machines")
    parents = [list(row) for row in rows]
    for machine, feeders in enumerate(parents):
        valid = all(isinstance(p, Integral) and not isinstance(p, bool) and 0 <= int(p) < len(rows) for p in feeders)
        if not valid or machine in feeders or len(set(feeders)) < len(feeders):
            raise InputError(
                f"topology: machine {machine} has the parents {feeders}; "
                f"expected distinct other machines, from 0 to {len(rows) - 1}"
            )
    return [[int(parent) for parent in feeders] for feeders in parents]


def layout(topology: str, n: int) -> list[complex]:
    """Each machine's place in the square from -1-1j to 1+1j."""

    def around(share: float) -> complex:
        return cmath.exp(2j * math.pi * (share - 0.25))

    if topology == "star":
        return [0j] + [around(i / (n - 1)) for i in range(n - 1)]
    if topology == "three_legs":
        return [0j] + [around(i % 3 / 3) * (i // 3 + 1) / ((n + 1) // 3) for i in range(n - 1)]
    if topology == "grid":
        width = _grid_width(n)
        return [complex(i % width, i // width) * 2 / max(1, width - 1) - (1 + 1j) for i in range(n)]
    if topology == "ring_of_rings" and n >= 4:
        rings = _small_rings(n)
        radius = min(0.36, 1.8 / (len(rings) + 2.5))
        return [
            (1 - radius) * around(k / len(rings)) - radius * around(k / len(rings) + place / len(ring))
            for k, ring in enumerate(rings)
            for place in range(len(ring))
        ]
    return [around(i / n) for i in range(n)]

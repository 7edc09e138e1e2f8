"""Queues: a network in which each server chooses which of its queues to work on."""

from collections.abc import Iterable, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import TYPE_CHECKING, Any

import numpy as np

from factored_gym.model import FactoredMDP, Intermediate, Reward, Sum, Transition
from factored_gym.policies import Heuristic, Policy
from factored_gym.simulation import TaskEnv
from factored_gym.support.arrays import Ints
from factored_gym.support.checks import check_integer, check_number
from factored_gym.support.errors import InputError
from factored_gym.support.memory import require_memory

if TYPE_CHECKING:
    from factored_gym.rendering.canvas import Canvas

_BYTES_PER_PLACE = 1000  # of a buffer, for each queue; rough, to refuse an absurd size before building it
_ROUNDING = 1e-9  # by which probabilities that are meant to add up to 1 may exceed it


def queues_model(
    buffers: int | Sequence[int] = 10,
    routing: Sequence[int | None] = (1, None, 3, None),
    servers: Sequence[Sequence[int]] = ((0, 3), (1, 2)),
    arrivals: Sequence[float] = (0.08, 0, 0.08, 0),
    services: Sequence[float] = (0.12, 0.12, 0.28, 0.28),
    discount: float | None = None,
    horizon: int | None = None,
) -> FactoredMDP:
    """The Queues model. The default, four queues and two servers, has 14,641 states and can be solved exactly.

    Args:
        buffers: The most jobs that a queue holds: one number for all, or one for each.
        routing: For each queue, the queue that its finished jobs join, or None if they leave. Queues count from 0.
        servers: For each server, the queues that it can work on. Each queue has one server.
        arrivals: For each queue, the probability that a step's event is an arrival there.
        services: For each queue, the probability that the event is a completion there.
        discount: With this or a horizon, the criterion is "discounted". By default it is "average".
        horizon: The model's horizon, if any.

    Returns:
        The model, as `envs.queues.QueuesEnv` describes it.

    Raises:
        InputError: If an argument is out of range, the lists do not fit each other, or a route has no end.
        MemoryLimitError: If the model would be too large.

    Example:
        >>> line = fg.envs.queues_model(5, routing=[1, None], servers=[[0, 1]], arrivals=[0.1, 0], services=[0.4, 0.4])
        >>> dict(line.action_variables)
        {'server_0': ('queue_0', 'queue_1')}
    """
    routing = _checked_routing(routing)
    n = len(routing)
    stations = _checked_servers(servers, n)
    sizes = _one_each("buffers", buffers if isinstance(buffers, Iterable) else [buffers] * n, n)
    sizes = [check_integer("buffers", size) for size in sizes]
    require_memory(_BYTES_PER_PLACE * n * sum(sizes), f"buffers of {sum(sizes):,} places")
    events = _events(arrivals, services, n)
    queues = [f"queue_{i}" for i in range(n)]
    server_of = {i: f"server_{server}" for server, station in enumerate(stations) for i in station}

    def flows(i: int) -> list[Intermediate | Sum]:
        def finishes(event: str, served: str, length: int) -> int:
            return int(event == f"completion_{i}" and served == queues[i] and length > 0)

        fed = {f"finished_{feeder}": 1 for feeder in range(n) if routing[feeder] == i}
        return [
            Intermediate(f"arrived_{i}", 2, ["event"], lambda event: int(event == f"arrival_{i}")),
            Intermediate(f"finished_{i}", 2, ["event", server_of[i], queues[i]], finishes),
            Sum(f"jobs_{i}", {queues[i]: 1, f"arrived_{i}": 1, f"finished_{i}": -1} | fed),
        ]

    return FactoredMDP(
        variables={queue: size + 1 for queue, size in zip(queues, sizes, strict=True)},
        action_variables={server_of[station[0]]: [queues[i] for i in station] for station in stations},
        intermediates=[
            Intermediate("event", list(events), [], list(events.values())),
            *(flow for i in range(n) for flow in flows(i)),
        ],
        transitions=[Transition(queues[i], [f"jobs_{i}"], partial(_kept, sizes[i])) for i in range(n)],
        rewards=[Reward([queue], lambda length: -length) for queue in queues],
        start=dict.fromkeys(queues, 0),
        discount=discount,
        horizon=horizon,
        criterion="average" if discount is None and horizon is None else "discounted",
        name="Queues",
        metadata={"routing": routing, "servers": stations},
    )


def _kept(buffer: int, jobs: int) -> int:
    return min(max(jobs, 0), buffer)


def _as_list(given: object) -> list[Any]:
    """Empty for what is no list."""
    return list(given) if isinstance(given, Iterable) and not isinstance(given, str | Mapping) else []


def _is_queue(number: object, n: int) -> bool:
    return isinstance(number, Integral) and not isinstance(number, bool) and 0 <= int(number) < n


def _one_each(name: str, given: object, n: int) -> list[Any]:
    if len(entries := _as_list(given)) != n:
        raise InputError(f"{name} must list one number for each of the {n} queues of routing, got {given!r}")
    return entries


def _checked_routing(given: object) -> list[int | None]:
    targets = _as_list(given)
    if not targets or not all(target is None or _is_queue(target, len(targets)) for target in targets):
        raise InputError(f"routing must list for each queue the next one, numbered from 0, or None; got {given!r}")
    routing = [None if target is None else int(target) for target in targets]
    _stages_left(routing)
    return routing


def _stages_left(routing: Sequence[int | None]) -> list[int]:
    """For each queue, how many more its jobs visit."""
    stages = []
    for queue, target in enumerate(routing):
        visits, place = 0, target
        while place is not None:
            visits, place = visits + 1, routing[place]
            if visits > len(routing):
                raise InputError(f"routing: the jobs of queue {queue} go round in a circle; a route must end in None")
        stages.append(visits)
    return stages


def _checked_servers(given: object, n: int) -> list[list[int]]:
    stations = [_as_list(station) for station in _as_list(given)]
    named = [queue for station in stations for queue in station]
    if not all(stations) or not all(_is_queue(queue, n) for queue in named) or sorted(named) != list(range(n)):
        raise InputError(f"servers must be lists that name each queue from 0 to {n - 1} once, got {given!r}")
    return [[int(queue) for queue in station] for station in stations]


def _events(arrivals: Sequence[float], services: Sequence[float], n: int) -> dict[str, float]:
    """The probability of each event that can happen."""
    events = {}
    for kind, name, chances in [("arrival", "arrivals", arrivals), ("completion", "services", services)]:
        for i, chance in enumerate(_one_each(name, chances, n)):
            if check_number(name, chance, 0, 1):
                events[f"{kind}_{i}"] = float(chance)
    total = sum(events.values())
    if total > 1 + _ROUNDING:
        raise InputError(f"arrivals and services add up to {total:g}, but a step has one event; divide them by that")
    return events | {"nothing": max(1 - total, 0)}


def _last_buffer_first(stages_left: Ints, servers: list[list[int]], states: Ints) -> Ints:
    order = np.where(states > 0, stages_left[:, None], len(states))
    return np.column_stack([order[station].argmin(axis=0) for station in servers])


class QueuesEnv(TaskEnv):
    """Schedule the servers of a queueing network, to keep few jobs in it.

    Variables:
        `queue_i`, from 0 to its buffer. All start empty. Exactly one event happens in a step: an arrival at queue i,
        with the probability `arrivals[i]`; a completion there, with `services[i]`; or nothing. A completion counts
        only if the queue is being served and is not empty. Its job then joins queue `routing[i]`, or leaves. A job that
        meets a full buffer is lost. By default jobs flow from queue 0 to 1 and out, and from 2 to 3 and out.

    Actions:
        Joint: `server_s` is the queue that the server works on, as a position in `servers[s]`.

    Rewards:
        -1 for each job present. The criterion is the reward per step, unless there is a `discount` or a `horizon`.

    Episode end:
        None of its own. `gym.make` truncates an episode after 5,000 steps, and so does a `horizon`.

    Arguments:
        `buffers=10`, or one for each queue; `routing=(1, None, 3, None)`; `servers=((0, 3), (1, 2))`;
        `arrivals=(0.08, 0, 0.08, 0)`; `services=(0.12, 0.12, 0.28, 0.28)`; `discount=None` and `horizon=None`.
    """

    build_model = queues_model

    def heuristic_policy(self) -> Policy:
        """Last buffer first: a server takes the jobs that are nearest to leaving; among equals, its first queue."""
        notes = self.model.metadata
        stages_left = np.array(_stages_left(notes["routing"]))
        return Heuristic(self.model, partial(_last_buffer_first, stages_left, notes["servers"]))

    def as_text(self, state: Ints) -> str:
        """Internal: the state for "ansi"."""
        rows = zip(self._labels(), state, self.model.sizes, strict=True)
        return "\n".join(f"{label:<30}{jobs:>4} [{'#' * jobs:<{size - 1}}]" for label, jobs, size in rows)

    def as_picture(self, state: Ints, action: Ints | None) -> "Canvas":
        """Internal: the state for "rgb_array"."""
        from factored_gym.rendering.tasks import draw_queues  # Pillow is slow to import

        servers = self.model.metadata["servers"]
        served = set() if action is None else {servers[server][position] for server, position in enumerate(action)}
        return draw_queues(state, [size - 1 for size in self.model.sizes], self._labels(), served)

    def _labels(self) -> list[str]:
        notes = self.model.metadata
        server_of = {queue: server for server, station in enumerate(notes["servers"]) for queue in station}
        return [
            f"queue {queue}, server {server_of[queue]}, {'out' if target is None else f'to {target}'}"
            for queue, target in enumerate(notes["routing"])
        ]


QueuesVectorEnv = QueuesEnv.vectorize

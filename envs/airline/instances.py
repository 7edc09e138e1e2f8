"""The flights, fares and demand of an airline: generated, or read in the format of Topaloglu's test problems."""

import itertools
import math
import random
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, NoReturn

import numpy as np

from factored_gym.support.arrays import Bools, Floats
from factored_gym.support.checks import check_integer, check_number
from factored_gym.support.errors import FileFormatError
from factored_gym.support.files import PathLike, decode
from factored_gym.support.memory import require_memory

HUB = 0
_SUM_TOLERANCE = 1e-4  # for probabilities that were rounded to a few digits
_FARE_PER_DISTANCE = 100  # airports lie in a unit square, so a low fare is some tens
_BYTES_PER_CHANCE = 100  # rough, to refuse an absurd size before building it


class Flight(NamedTuple):
    """To the hub, or from it."""

    origin: int
    destination: int
    seats: int


class Itinerary(NamedTuple):
    """What a customer may ask for."""

    origin: int
    destination: int
    fare_class: int
    fare: float

    @property
    def legs(self) -> list[tuple[int, int]]:
        """Its flights: one, or two by way of the hub."""
        return [leg for leg in [(self.origin, HUB), (HUB, self.destination)] if leg != (HUB, HUB)]

    def __str__(self) -> str:
        return f"{self.origin} to {self.destination} in class {self.fare_class}, for {self.fare:g}"


@dataclass(frozen=True, eq=False)
class Instance:
    """`chances[t, j]` is the probability that itinerary j is requested in period t. A row sums to at most 1."""

    flights: list[Flight]
    itineraries: list[Itinerary]
    chances: Floats

    @property
    def uses(self) -> Bools:
        """Whether an itinerary takes a seat on a flight, shape (flights, itineraries)."""
        return np.array([[flight[:2] in trip.legs for trip in self.itineraries] for flight in self.flights])

    @property
    def fares(self) -> Floats:
        """Shape (itineraries,)."""
        return np.array([trip.fare for trip in self.itineraries])


def generate_instance(n_periods: int, n_spokes: int, load: float, fare_ratio: float, seed: int) -> Instance:
    """Every pair of airports has a low and a high fare. Low fares are asked for early, and high ones late."""
    n_spokes, fare_ratio = check_integer("n_spokes", n_spokes), check_number("fare_ratio", fare_ratio, 1)
    load = check_number("load", load, 0, exclusive=True)
    require_memory(
        _BYTES_PER_CHANCE * n_periods * (n_spokes + 1) ** 2, f"{n_spokes:,} spokes for {n_periods:,} periods"
    )
    uniform = random.Random(check_integer("instance_seed", seed, 0)).random  # a stream that Python never changes
    places = [(0.5, 0.5), *((uniform(), uniform()) for _ in range(n_spokes))]
    routes = list(itertools.permutations(range(n_spokes + 1), 2))
    itineraries = [
        Itinerary(
            origin,
            destination,
            fare_class,
            ratio * math.ceil(_FARE_PER_DISTANCE * math.dist(places[origin], places[destination])),
        )
        for origin, destination in routes
        for fare_class, ratio in enumerate([1.0, fare_ratio])
    ]
    popularity = np.array([uniform() for _ in routes])
    # Nobody pays the high fare in the first half. Its share then rises in a line, to all requests at the end.
    late = np.maximum(2 * (np.arange(n_periods) + 0.5) / n_periods - 1, 0)
    chances = np.einsum("r,tc->trc", popularity / popularity.sum(), np.column_stack([1 - late, late]))
    chances = chances.reshape(n_periods, -1)
    flights = []
    for leg in (route for route in routes if HUB in route):
        demand = chances.sum(axis=0) @ [leg in trip.legs for trip in itineraries]
        flights.append(Flight(*leg, seats=max(1, round(demand / load))))
    return Instance(flights, itineraries, chances)


def read_instance(path: PathLike) -> Instance:
    """Read the periods, the flights, the itineraries, and each period's probabilities. `#` starts a comment.

    Raises:
        FileFormatError: With the line, if the file is cut short or does not add up.
        OSError: If it cannot be read.
    """
    lines = _Lines(path)
    n_periods = lines.count("periods")
    flights: dict[tuple[int, int], Flight] = {}
    for _ in range(lines.count("flights")):
        flight = Flight(*map(lines.whole, lines.fields("a flight: from, to and seats", 3)))
        if flight[:2].count(HUB) != 1 or flight[:2] in flights:
            lines.refuse("a flight must be listed once, and go to or from the hub, airport 0")
        flights[flight.origin, flight.destination] = flight
    itineraries: dict[tuple[int, ...], Itinerary] = {}
    for _ in range(lines.count("itineraries")):
        *key, fare = lines.fields("an itinerary: from, to, class and fare", 4)
        origin, destination, fare_class = map(lines.whole, key)
        trip = Itinerary(origin, destination, fare_class, lines.number(fare))
        if origin == destination or trip[:3] in itineraries:
            lines.refuse("an itinerary must be listed once, and join two airports")
        for leg in set(trip.legs) - set(flights):
            lines.refuse(f"this itinerary needs a flight from {leg[0]} to {leg[1]}, and there is none")
        itineraries[trip[:3]] = trip
    chances = [_read_period(lines, period, list(itineraries)) for period in range(n_periods)]
    lines.expect_end(f"the file goes on after its {n_periods} periods")
    return Instance(list(flights.values()), list(itineraries.values()), np.array(chances))


def _read_period(lines: "_Lines", period: int, keys: list[tuple[int, ...]]) -> Floats:
    what = f"period {period}: its number, and `[ from to class ] probability` for {len(keys)} itineraries"
    label, *fields = lines.fields(what, 1 + 4 * len(keys))
    if lines.whole(label) != period:
        lines.refuse(f"expected period {period}, got {label}; periods are in order, from 0")
    given = {tuple(map(lines.whole, fields[k : k + 3])): lines.number(fields[k + 3]) for k in range(0, len(fields), 4)}
    for key in keys:
        if key not in given:
            lines.refuse(f"there is no probability for the itinerary [ {' '.join(map(str, key))} ]")
    row = np.array([given[key] for key in keys])
    if row.sum() > 1 + _SUM_TOLERANCE:
        lines.refuse(f"the probabilities sum to {row.sum():.6g}; expected at most 1")
    return row / max(row.sum(), 1)


class _Lines:
    """The lines of a file that say something, each as its fields. Errors name the line that was read last."""

    def __init__(self, path: PathLike) -> None:
        self._path, self._number = path, 0
        # Only comments may hold other than ASCII, so any single-byte code page reads alike.
        self._rest = self._scan(decode(Path(path).read_bytes(), path, fallback="latin-1"))

    def _scan(self, text: str) -> Iterator[list[str]]:
        for self._number, line in enumerate(text.split("\n"), 1):
            if fields := re.findall(r"[^\s\[\]\x1a\ufeff\u200b]+", line.partition("#")[0]):
                yield fields

    def refuse(self, problem: str) -> NoReturn:
        raise FileFormatError(f"{self._path}, line {self._number}: {problem}")

    def fields(self, what: str, count: int) -> list[str]:
        fields = next(self._rest, [])
        if len(fields) != count:
            found = f"the line has {len(fields)} fields, not {count}" if fields else "the file ends"
            self.refuse(f"expected {what}; but {found}")
        return fields

    def expect_end(self, problem: str) -> None:
        if next(self._rest, None):
            self.refuse(problem)

    def count(self, things: str) -> int:
        count = self.whole(self.fields(f"the number of {things}", 1)[0])
        return count or self.refuse(f"the number of {things} must be at least 1")

    def number(self, field: str) -> float:
        if not re.fullmatch(r"\+?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", field) or math.isinf(float(field)):
            self.refuse(f"expected a number that is not negative, such as 0.25, got {field!r}")
        return float(field)

    def whole(self, field: str) -> int:
        number = self.number(field)
        return int(number) if number.is_integer() else self.refuse(f"expected a whole number, got {field!r}")

"""The model and the env of the Airline task."""

import os
from typing import TYPE_CHECKING

import numpy as np

from factored_gym.envs.airline.decomposition import LegDecomposition
from factored_gym.envs.airline.instances import Flight, Instance, Itinerary, generate_instance, read_instance
from factored_gym.model import STEP, FactoredMDP, Intermediate, Override, Precondition, Reward, Transition
from factored_gym.policies import Policy
from factored_gym.simulation import TaskEnv
from factored_gym.support.arrays import Ints
from factored_gym.support.checks import check_integer
from factored_gym.support.errors import InputError
from factored_gym.support.files import PathLike

if TYPE_CHECKING:
    from factored_gym.rendering.canvas import Canvas

_PERIODS, _SPOKES, _LOAD, _FARE_RATIO = 200, 4, 1.2, 4.0


def airline_model(
    n_spokes: int = _SPOKES,
    load: float = _LOAD,
    fare_ratio: float = _FARE_RATIO,
    instance_seed: int = 0,
    instance: PathLike | None = None,
    discount: float = 1.0,
    horizon: int | None = None,
) -> FactoredMDP:
    """The Airline model. With `n_spokes=2, horizon=14` it can be solved exactly.

    Args:
        n_spokes: The airports besides the hub.
        load: Each flight's expected demand, for each seat that it has.
        fare_ratio: A route's high fare, as a multiple of its low one.
        instance_seed: Chooses the airports' places and the routes' popularity.
        instance: In place of the four above, a file in the format of Topaloglu's test problems.
        discount: The model's discount.
        horizon: The periods of sale: by default 200, or the file's. Fewer than a file has takes its first ones.

    Returns:
        The model, as `envs.airline.AirlineEnv` describes it.

    Raises:
        InputError: If an argument is out of range.
        FileFormatError: If the file is not in that format. The message gives the line.
        MemoryLimitError: If the model would be too large.
        OSError: If the file cannot be read.

    Example:
        >>> fg.envs.airline_model(n_spokes=1).variable_names
        ('seats_0_1', 'seats_1_0', 'request')
    """
    airline = _instance(instance, horizon, (n_spokes, load, fare_ratio, instance_seed))
    requests = ["none", *(f"{trip.origin}_{trip.destination}_class_{trip.fare_class}" for trip in airline.itineraries)]
    chances = np.column_stack([np.maximum(1 - airline.chances.sum(axis=1), 0), airline.chances])
    variables, sales, transitions, preconditions = {}, [], [], []
    for flight, uses in zip(airline.flights, airline.uses, strict=True):
        seats, sold = (f"{part}_{flight.origin}_{flight.destination}" for part in ("seats", "sold"))
        wanted = np.append(0, uses)
        variables[seats] = range(flight.seats + 1)
        sales.append(Intermediate(sold, 2, [], [1, 0], {"accept": Override(["request"], np.eye(2)[wanted])}))
        transitions.append(Transition(seats, [seats, sold], lambda left, taken: max(left - taken, 0)))
        preconditions.append(
            Precondition("accept", [seats, "request"], np.greater_equal.outer(variables[seats], wanted))
        )
    return FactoredMDP(
        variables={**variables, "request": requests},
        actions=["reject", "accept"],
        intermediates=sales,
        # A step draws the request of the next period; the last step's is never answered.
        transitions=[*transitions, Transition("request", [STEP], np.roll(chances, -1, axis=0))],
        rewards=[Reward([], 0, {"accept": Override(["request"], np.append(0, airline.fares))})],
        preconditions=preconditions,
        start={name: seats[-1] for name, seats in variables.items()} | {"request": chances[0]},
        discount=discount,
        horizon=len(chances),
        name="Airline",
        metadata={"flights": airline.flights, "itineraries": airline.itineraries},
    )


def _instance(path: PathLike | None, horizon: int | None, recipe: tuple[int, float, float, int]) -> Instance:
    periods = None if horizon is None else check_integer("horizon", horizon)
    if path is None:
        return generate_instance(periods or _PERIODS, *recipe)
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"instance must be the path of a file, got {path!r}; instance_seed chooses a generated one")
    if recipe != (_SPOKES, _LOAD, _FARE_RATIO, 0):
        raise InputError(
            "n_spokes, load, fare_ratio and instance_seed are for generated instances; drop them or instance"
        )
    whole = read_instance(path)
    if periods and periods > len(whole.chances):
        raise InputError(f"horizon is {periods}, but {path} has only {len(whole.chances)} periods")
    return Instance(whole.flights, whole.itineraries, whole.chances[:periods])


class AirlineEnv(TaskEnv):
    """Sell seats on a hub network, and keep enough for the high fares that come late.

    Variables:
        `seats_a_b`: the seats left on the flight from airport a to b, where 0 is the hub. `request`: "none", or the
        itinerary that a customer asks for in this period, such as "1_2_class_0". Spoke to spoke takes two flights.
        Each period's request is drawn afresh, with that period's probabilities. The observation does not hold the
        period; policies get it as `t`.

    Actions:
        0 rejects the request. 1 accepts it, and takes a seat on each of its flights. That is legal only if each has
        one, as `info["action_mask"]` shows; otherwise the request is rejected.

    Rewards:
        The fare of an accepted request.

    Episode end:
        Truncated after the last period.

    Arguments:
        `n_spokes=4`; `load=1.2`, the expected demand for each seat; `fare_ratio=4`; and `instance_seed=0`. In their
        place, `instance=PATH` reads a file. `discount=1`; `horizon`, the periods, is 200 or the file's.
    """

    build_model = airline_model

    def heuristic_policy(self) -> Policy:
        """The decomposition by legs: accepts a request if its fare covers its seats' marginal values."""
        later = np.asarray(self.model.transitions[-1].table)[:-1]
        chances = np.vstack([self.model.start["request"], later])[:, 1:]
        return LegDecomposition(self.model, Instance(*self._network(), chances))

    def as_text(self, state: Ints) -> str:
        """Internal: the state for "ansi"."""
        flights, trip = self._network()[0], self._request(state)
        lines = [
            f"{flight.origin} -> {flight.destination}: {left:>3} of {flight.seats:>3} seats left"
            + (" *" if trip and flight[:2] in trip.legs else "")
            for flight, left in zip(flights, state[:-1], strict=True)
        ]
        return "\n".join([*lines, f"request (*): {trip}" if trip else "no request"])

    def as_picture(self, state: Ints, action: int | None) -> "Canvas":
        """Internal: the state for "rgb_array"."""
        from factored_gym.rendering.tasks import draw_flights  # Pillow is slow to import

        trip = self._request(state)
        return draw_flights(self._network()[0], state[:-1], trip.legs if trip else [], f"request: {trip or 'none'}")

    def _network(self) -> tuple[list[Flight], list[Itinerary]]:
        notes = self.model.metadata
        return [Flight(*row) for row in notes["flights"]], [Itinerary(*row) for row in notes["itineraries"]]

    def _request(self, state: Ints) -> Itinerary | None:
        return self._network()[1][state[-1] - 1] if state[-1] else None


AirlineVectorEnv = AirlineEnv.vectorize

"""The usual strong policy for selling seats on a network: one dynamic program for each flight."""

import numpy as np

from factored_gym.envs.airline.instances import Instance
from factored_gym.model import FactoredMDP
from factored_gym.policies import Policy
from factored_gym.support.arrays import Floats, Ints


class LegDecomposition(Policy):
    """Accepts a request if its fare covers what its seats are worth to their flights.

    Each flight is solved alone. It is credited with an itinerary's fare less the price of the other flight, which
    comes from the linear program that sells to the expected demand.
    """

    def __init__(self, model: FactoredMDP, instance: Instance) -> None:
        super().__init__(model)
        uses, prices = instance.uses, _seat_prices(instance)
        shares = instance.fares - prices @ uses + prices[:, None]
        # Both have a first column for the request "none", which takes no seat and is never accepted.
        self._uses = np.pad(uses, [(0, 0), (1, 0)])
        self._fares = np.append(-1, instance.fares)
        self._worths = [
            _seat_worths(flight.seats, share[used], instance.chances[:, used], model.discount)
            for flight, share, used in zip(instance.flights, shares, uses, strict=True)
        ]

    def act(self, observations: Ints, t: int) -> Ints:
        """1 to accept, and 0 to reject."""
        *seats, requests = observations.T
        flights = zip(self._uses, self._worths, seats, strict=True)
        cost = sum(np.where(used[requests], worth[t, left], 0) for used, worth, left in flights)
        return (self._fares[requests] >= cost).astype(np.int64)


def _seat_prices(instance: Instance) -> Floats:
    """The dual values of the flights' capacities."""
    from scipy.optimize import linprog  # slow to import

    seats = [flight.seats for flight in instance.flights]
    bounds = [(0, demand) for demand in instance.chances.sum(axis=0)]
    return -linprog(-instance.fares, instance.uses.astype(float), seats, bounds=bounds).ineqlin.marginals


def _seat_worths(seats: int, fares: Floats, chances: Floats, discount: float) -> Floats:
    """What a sale costs the later periods, shape (periods, seats left + 1). It is infinite with no seat left."""
    worths = np.full((len(chances), seats + 1), np.inf)
    values = np.zeros(seats + 1)
    for period in reversed(range(len(chances))):
        worths[period, 1:] = discount * np.diff(values)
        values = discount * values + chances[period] @ np.maximum(fares[:, None] - worths[period], 0)
    return worths

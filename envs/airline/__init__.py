"""Airline: seat sales on a hub network. `instances` makes and reads its data, and `decomposition` is its heuristic."""

from factored_gym.envs.airline.task import AirlineEnv, AirlineVectorEnv, airline_model

__all__ = ["AirlineEnv", "AirlineVectorEnv", "airline_model"]

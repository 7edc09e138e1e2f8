"""Requests whose odds follow the step: the default FVI averages its backup over them."""

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.planners import FVI

SEATS, PERIODS, FARES = 150, 200, np.array([0.0, 1, 2, 5])
# Cheap requests come early and dear ones late, so seats must be held back.
CHANCES = np.array([[0.05, 0.7 * (1 - t / PERIODS), 0.25, 0.7 * t / PERIODS] for t in range(PERIODS)])


def flight():
    return fg.FactoredMDP(
        variables={"seats": SEATS + 1, "request": 4},
        actions=["reject", "accept"],
        transitions=[
            fg.Transition("seats", ["seats"], np.eye(SEATS + 1), {"accept": lambda seats: seats - 1}),
            fg.Transition("request", [fg.STEP], np.roll(CHANCES, -1, axis=0)),
        ],
        rewards=[fg.Reward([], 0, {"accept": fg.Override(["request"], FARES)})],
        preconditions=[fg.Precondition("accept", ["seats"], lambda seats: seats > 0)],
        start={"seats": SEATS, "request": CHANCES[0]},
        horizon=PERIODS,
    )


def test_the_values_are_those_of_the_seats_before_a_request_is_seen():
    values = np.zeros(SEATS + 1)
    for chances in CHANCES[::-1]:
        values[1:] += chances @ np.maximum(FARES[:, None] - np.diff(values), 0)
    plan, default = (FVI(basis, rounds=2, max_features=500).plan(flight()) for basis in ([["seats"]], None))
    assert set(default.basis.scopes) == {(), ("seats",)}
    fitted = plan.value([[seats, 0] for seats in range(SEATS + 1)])
    assert np.diff(fitted) == pytest.approx(np.diff(values), abs=0.05)
    assert fg.planners.Exact().evaluate(default, plan.model).start_value > 0.999 * values[-1]

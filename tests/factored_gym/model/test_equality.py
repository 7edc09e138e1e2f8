"""Models are equal if only rounding tells them apart."""

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.planners import Exact


def machine(pay=(10, 6, 1), service=-3, risk=0.3):
    wear = [[1 - risk, risk, 0], [0, 0.6, 0.4], [0, 0, 1]]
    return fg.FactoredMDP(
        {"wear": 3},
        ["run", "service"],
        [fg.Transition("wear", ["wear"], wear, {"service": [[1, 0, 0]] * 3})],
        [fg.Reward(["wear"], pay), fg.Reward([], 0, {"service": service})],
        {"wear": 0},
        0.95,
    )


def budgeted(limit):
    return fg.FactoredMDP(
        {"x": 1},
        transitions=[fg.Transition("x", [], 0)],
        start={"x": 0},
        discount=0.5,
        action_variables={"spend": [0, 2**24, 2**24 + 1]},
        constraints=[fg.Budget(["spend"], at_most=limit)],
    )


@pytest.mark.parametrize(
    ("offset", "unit"), [(1e9, 1), (-1e15, 1), (1e12, 0.01), (1, 1e-12), (0, 1e-60), (0, 1e60)], ids=str
)
def test_rewards_differ_beside_any_sum_and_in_any_unit(offset, unit):
    first, second = (machine(offset + unit * np.array(pay)) for pay in ([10, 6, 1], [1, 6, 10]))
    assert first != second
    assert first.fingerprint != second.fingerprint


def test_other_differences_that_single_precision_would_hide():
    assert machine([0, 1e12 + 1, 2e12]) != machine([0, 1e12 + 2, 2e12])
    assert machine(service=1e9) != machine(service=1e9 + 0.5)
    assert machine(risk=0.3 + 1e-9) != machine()
    assert budgeted(2**24) != budgeted(2**24 + 1)
    assert budgeted(2**24).fingerprint != budgeted(2**24 + 1).fingerprint


def test_rounding_does_not_count_even_where_single_precision_would_round_apart():
    halfway = 1 + 2.0**-24
    assert machine([halfway * (1 - 1e-15), 0.1 + 0.2, 5]) == machine([halfway * (1 + 1e-15), 0.3, 5])
    assert machine(risk=0.1 + 0.2) == machine()
    assert machine(1e9 + np.array([0.1, 0.6, 1])) == machine(np.nextafter(1e9 + np.array([0.1, 0.6, 1]), 0))


def test_a_plan_is_refused_for_a_model_that_differs_beside_a_large_sum():
    first, second = (machine(1e9 + np.array(pay)) for pay in ([10, 6, 1], [1, 6, 10]))
    with pytest.raises(fg.InputError, match="another model"):
        fg.evaluate(Exact().plan(first), second, 2)

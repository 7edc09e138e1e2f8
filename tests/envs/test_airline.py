from functools import cache

import gymnasium as gym
import numpy as np
import pytest

import factored_gym as fg
from factored_gym.envs import airline_model
from factored_gym.planners import Exact
from tests.examples import DATA

SAMPLE = DATA / "airline.txt"
# The sample again: each itinerary's fare, the seats that it takes, and its chance in each period.
OFFERS = [
    (30, (1, 0), [0.25, 0.5, 0.25, 0]),
    (50, (1, 1), [0.75, 0.25, 0.5, 0]),
    (120, (0, 1), [0, 0, 0.25, 0.5]),
]


@cache
def best_revenue(period, inbound, outbound):
    if period == 4:
        return 0
    kept = best_revenue(period + 1, inbound, outbound)
    return kept + sum(
        chances[period] * max(0, fare + best_revenue(period + 1, inbound - first, outbound - second) - kept)
        for fare, (first, second), chances in OFFERS
        if first <= inbound and second <= outbound
    )


def test_the_samples_optimum_is_that_of_its_own_dynamic_program():
    assert Exact().plan(airline_model(instance=SAMPLE)).start_value == pytest.approx(best_revenue(0, 2, 1))
    assert Exact().plan(airline_model(instance=SAMPLE, horizon=1)).start_value == 0.25 * 30 + 0.75 * 50


def test_a_sale_takes_a_seat_on_each_flight_and_needs_one():
    env = gym.make("factored_gym/Airline-v0", instance=str(SAMPLE))
    for outbound, mask, seats, fare in [(1, [1, 1], [1, 0, 0], 50), (0, [1, 0], [2, 0, 0], 0)]:
        state = {"seats_1_0": 2, "seats_0_2": outbound, "seats_0_1": 0, "request": "1_2_class_0"}
        assert env.reset(seed=0, options={"state": state})[1]["action_mask"].tolist() == mask
        observation, reward, *_ = env.step(1)
        assert (observation[:3].tolist(), reward) == (seats, fare)
    assert [env.step(0)[3] for _ in range(3)] == [False, False, True]


@pytest.mark.parametrize("discount", [1, 0.9])
def test_the_decomposition_is_optimal_where_no_itinerary_has_two_flights(discount):
    env = gym.make("factored_gym/Airline-v0", n_spokes=1, horizon=20, discount=discount)
    optimum = Exact().plan(env).start_value
    assert Exact().evaluate(fg.heuristic_policy(env), env).start_value == pytest.approx(optimum)


def test_on_a_network_the_decomposition_is_near_optimal_and_first_come_is_not():
    env = gym.make("factored_gym/Airline-v0", n_spokes=2, horizon=14)
    heuristic, first_come = (Exact().evaluate(make(env), env) for make in (fg.heuristic_policy, fg.MyopicPolicy))
    optimum = Exact().plan(env).start_value
    assert first_come.start_value < 0.9 * optimum < 0.98 * optimum < heuristic.start_value


def test_a_generated_instance_has_its_load():
    env = gym.make("factored_gym/Airline-v0", n_spokes=2, load=1.5, instance_seed=3)
    model = fg.model_of(env)
    requests = np.vstack([model.start["request"], model.transitions[-1].table[:-1]]).sum(axis=0)
    leaving_1 = [name.startswith("1_") for name in model.variables["request"]]
    assert model.variables["seats_1_0"][-1] == round(requests @ leaving_1 / 1.5)
    assert model != airline_model(n_spokes=2, load=1.5)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_a_file_loads_as_editors_save_it(tmp_path, encoding):
    text = ("# café\n" + SAMPLE.read_text()).replace("[ ", "[").replace("\t", "  ").replace("\n", " \r\n")
    (tmp_path / "saved.txt").write_bytes(text.encode(encoding))
    assert airline_model(instance=tmp_path / "saved.txt") == airline_model(instance=SAMPLE)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("tests.\n4", "tests.\n5", "expected period 4.*the file ends"),
        ("tests.\n4", "tests.\n3", "line 21: the file goes on after its 3 periods"),
        ("seats\n3", "seats\n4", "line 11: expected a flight.*1 fields, not 3"),
        ("0 1 0\n", "2 1 0\n", "line 8: a flight must.*hub"),
        ("0 1 0\n", "1 0 5\n", "line 8: a flight must be listed once"),
        ("1 0 2\n", "1 0 2.5\n", "line 6: expected a whole number, got '2.5'"),
        ("0 1 0 999.0", "2 1 0 999.0", "line 15: this itinerary needs a flight from 2 to 0"),
        ("120.0", "120,0", "line 14: expected a number.*'120,0'"),
        ("0.75", "0.85", "line 18: the probabilities sum to 1.1"),
        ("0.75", "-0.75", "line 18: expected a number that is not negative"),
        ("2\t[ 0 2 1 ]", "2\t[ 0 2 0 ]", r"line 20: there is no probability for the itinerary \[ 0 2 1 \]"),
        ("\n2\t[", "\n3\t[", "line 20: expected period 2, got 3"),
    ],
)
def test_a_faulty_file_is_refused_with_its_line(tmp_path, old, new, message):
    assert old in SAMPLE.read_text()
    (tmp_path / "faulty.txt").write_text(SAMPLE.read_text().replace(old, new))
    with pytest.raises(fg.FileFormatError, match=message):
        airline_model(instance=tmp_path / "faulty.txt")

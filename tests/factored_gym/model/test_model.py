import copy
import pickle
import tracemalloc

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.envs import sysadmin_model
from tests.examples import pump

TANK = pump().transitions[1]


def with_pump(table=((1, 0), (0, 1)), overrides=None, parents=("pump",), variable="pump"):
    return {"transitions": [fg.Transition(variable, parents, table, overrides or {}), TANK]}


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        (
            with_pump([[1, 0], [0.2, 0.9]]),
            "transition of 'pump', row pump=ok: probabilities sum to 1.1; expected 1",
        ),
        (
            with_pump(overrides={"repair": [[0.5, 0], [0, 1]]}),
            "'pump', action 'repair', row pump=broken: .* sum to 0.5",
        ),
        (with_pump([[1, 0], [np.nan, 1]]), "'pump', row pump=ok: expected a finite number, got NaN"),
        (with_pump([[1.5, -0.5], [0, 1]]), "row pump=broken: negative probability -0.5"),
        (with_pump([1, 0]), r"shape \(2,\); expected \(2, 2\) \(axes: 'pump', next value\)"),
        (with_pump([[1, 0], [1]]), "rows of different lengths"),
        (with_pump([["1", "0"], ["0", "1"]]), "expected real numbers"),
        (with_pump([[None, 1], [0, 1]]), "expected real numbers, got None"),
        (with_pump(np.eye(2) * 1j), "expected real numbers"),
        (with_pump(parents=["pmup"]), "unknown variable 'pmup' .did you mean 'pump'"),
        (with_pump(parents=["pump", "pump"]), "'pump' is repeated"),
        (with_pump(parents="pump"), "expected a list of names"),
        (with_pump(parents={"pump"}), "expected a list of names"),
        (with_pump(overrides={"repiar": np.eye(2)}), "unknown action 'repiar' .did you mean 'repair'"),
        (with_pump(overrides={"wait": np.eye(2), ("repair", "wait"): np.eye(2)}), "an action is repeated"),
        (with_pump(lambda pump: "fine"), "row pump=broken: unknown 'pump' value 'fine'"),
        (
            with_pump(lambda pump: 0.9),
            "row pump=broken: expected a value of 'pump' or one probability for each",
        ),
        (with_pump(lambda pump: 1 / 0), "row pump=broken: the function raised ZeroDivisionError"),
        ({"transitions": [TANK]}, "transition of 'pump' is missing"),
        ({"transitions": [TANK, TANK]}, "transition of 'tank' is repeated"),
        ({"transitions": TANK}, "expected a list of fg.Transition"),
        (
            {"rewards": [fg.Reward(["tank"], [0, np.inf, 0])]},
            "reward 0 .* row tank=1: expected a finite number",
        ),
        ({"rewards": [TANK]}, "expected only fg.Reward"),
        ({"actions": ["wait", "wait"]}, "'wait' is repeated"),
        ({"actions": []}, "at least one"),
        ({"variables": {"pump": ["ok", "ok"], "tank": 3}}, "'ok' is repeated"),
        ({"variables": {"pump": 0, "tank": 3}}, "at least one value"),
        ({"variables": {"pump": 2.0, "tank": 3}}, "a size, or value names"),
        ({"start": {"pump": "ok"}}, "start: 'tank' is missing"),
        ({"start": {"pump": "ok", "tank": 3}}, "start of 'tank': unknown 'tank' value 3"),
        ({"start": {"pump": "ok", "tank": -1}}, "unknown 'tank' value -1"),
        ({"start": {"pump": [0.5, 0.6], "tank": 0}}, "start of 'pump': probabilities sum to 1.1"),
        ({"discount": 1}, "discount 1 needs a horizon"),
        ({"discount": None}, "discount is missing"),
        ({"discount": 1.5}, "discount must be"),
        ({"discount": float("nan")}, "discount must be"),
        ({"horizon": 0}, "horizon must be"),
        ({"terminals": [fg.Terminal(["pump"], [0.5, 0])]}, "expected true or false"),
        ({"preconditions": [fg.Precondition("fix", [], True)]}, "unknown action 'fix'"),
        ({"metadata": {"a": object()}}, "metadata"),
    ],
)
def test_a_bad_model_is_refused_with_its_cause(changes, message):
    with pytest.raises(fg.ModelError, match=message):
        pump(**changes)


@pytest.mark.parametrize(
    "table",
    [
        ((1, 0), (0.25, 0.75)),
        np.array([[1, 0], [0.25, 0.75]], dtype=np.float32),
        np.array([[1, 0.25], [0, 0.75]]).T,
        lambda pump: "broken" if pump == "broken" else {"ok": 0.75, "broken": 0.25},
        lambda pump: 0 if pump == "broken" else [0.25, 0.75],
    ],
)
def test_every_way_to_write_a_table_gives_the_same_model(table):
    assert pump(**with_pump(table)) == pump(**with_pump([[1, 0], [0.25, 0.75]])) != pump()


def test_a_model_is_immutable_and_keeps_its_own_copy():
    table = np.eye(2)
    model = pump(**with_pump(table, {"repair": 1 - table}))
    table[0] = 0.5
    for own in (model, pickle.loads(pickle.dumps(model)), copy.deepcopy(model)):
        assert own.transitions[0].table.tolist() == [[1, 0], [0, 1]]
        with pytest.raises(ValueError, match="read-only"):
            own.transitions[0].table[0] = 0
        with pytest.raises(AttributeError, match="immutable"):
            own.discount = 0.5
        with pytest.raises(TypeError, match="immutable"):
            own.transitions[0].overrides["wait"] = table
    assert model.replace(discount=0.5).discount == 0.5
    assert model.replace() == model


def test_the_repr_tells_the_size():
    assert repr(pump(horizon=40)) == "FactoredMDP(2 variables, 6 states, 2 actions, discount=0.95, horizon=40)"
    assert sysadmin_model(64).n_states == 2**64
    assert "2^15000 states" in repr(sysadmin_model(15_000))


def test_states_convert_between_names_and_observations():
    assert pump().encode({"tank": 2, "pump": "ok"}).tolist() == [1, 2]
    assert pump().decode([0, 1]) == {"pump": "broken", "tank": 1}
    with pytest.raises(fg.InputError, match="'tank' is missing"):
        pump().encode({"pump": "ok"})


def test_an_oversized_table_is_refused_before_it_is_tabulated():
    names = [f"x{i}" for i in range(40)]
    tracemalloc.start()
    with pytest.raises(fg.MemoryLimitError, match="'x0' cannot be tabulated.*40 variables"):
        fg.FactoredMDP(dict.fromkeys(names, 2), ["a"], [fg.Transition("x0", names, lambda *values: 0)], [], {}, 0.9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1e6


def test_the_memory_limit_is_adjustable(monkeypatch):
    monkeypatch.setenv("FACTORED_GYM_MEMORY_LIMIT", "1.5 GiB")
    assert fg.get_memory_limit() == 3 * 2**29
    fg.set_memory_limit(300)
    with pytest.raises(fg.MemoryLimitError, match="set_memory_limit"):
        pump()
    with pytest.raises(fg.InputError, match="memory limit must be"):
        fg.set_memory_limit("plenty")

"""Numbers, names, intermediates, sums and the step: what they mean, and how mistakes in them are answered."""

import io
import sys
import time

import numpy as np
import pytest

import factored_gym as fg
from factored_gym.planners import FVI, Exact, to_arrays


def shop(table=lambda stock: stock, parents=("stock",), values=range(-1, 3), **changes):
    arguments = {
        "variables": {"stock": values},
        "actions": ["wait", "order"],
        "transitions": [fg.Transition("stock", parents, table)],
        "rewards": [],
        "start": {"stock": 0},
        "discount": 0.5,
    }
    return fg.FactoredMDP(**arguments | changes)


def coin(name, parents=(), values=2):
    return fg.Intermediate(name, values, parents, lambda *_: [0.5, 0.5])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"parents": ["stock'"]}, "cycle: stock' -> stock'"),
        (
            {"parents": ["b"], "intermediates": [coin("a", ["stock'"]), coin("b", ["a"])]},
            "cycle: (a -> b -> stock' -> a|b -> stock' -> a -> b|stock' -> a -> b -> stock')",
        ),
        ({"parents": ["total"], "intermediates": [fg.Sum("total", ["stock'"])]}, "cycle: .*total -> stock'"),
        ({"intermediates": [fg.Sum("a", ["b"]), fg.Sum("b", ["a"])]}, "cycle: .*a -> b"),
        ({"parents": ["stok"]}, "unknown variable 'stok' .did you mean 'stock'"),
        ({"parents": ["demnad"], "intermediates": [coin("demand")]}, "did you mean 'demand'"),
        ({"parents": ["demand'"], "intermediates": [coin("demand")]}, "did you mean 'demand'.*no next value"),
        ({"rewards": [fg.Reward(["stok'"], abs)]}, 'did you mean "stock\'"'),
        ({"rewards": [fg.Reward(["stock''"], abs)]}, 'did you mean "stock\'"'),
        ({"rewards": [fg.Reward(["stock\u2019"], abs)]}, 'did you mean "stock\'"'),
        ({"intermediates": [fg.Sum("total", ["stcok"])]}, "the sum 'total'.*did you mean 'stock'"),
        ({"terminals": [fg.Terminal(["stock'"], bool)]}, "not known before the step.*did you mean 'stock'"),
        ({"parents": ["action"]}, "did you mean fg.ACTION"),
        ({"intermediates": [coin("stock")]}, "taken by a state variable"),
        ({"table": lambda stock: stock + 1}, "'stock', row stock=2: unknown 'stock' value 3; expected -1 to 2"),
        ({"table": lambda stock: {stock: 0.5, stock - 1: 0.5}}, "row stock=-1: unknown 'stock' value -2"),
        ({"table": lambda stock: stock / 2}, "row stock=-1: unknown 'stock' value -0.5"),
        ({"table": lambda stock: {min(stock + 1, 2): 0.9, stock: 0.1}}, "row stock=2: .*sum to 0.1.*equal keys"),
        ({"table": lambda stock: {0: np.str_("1")}}, "is not a probability"),
        ({"table": lambda stock: {0: np.complex128(1)}}, "is not a probability"),
        ({"table": lambda stock: {}}, "sum to 0"),
        ({"start": {"stock": {}}}, "start of 'stock'.*sum to 0"),
        ({"start": {"stock": 3}}, "unknown 'stock' value 3"),
        ({"table": {0: 0.5, 7: 0.5}, "parents": []}, "transition of 'stock': unknown 'stock' value 7"),
        ({"table": 0.3, "parents": []}, "a value of 'stock' or one probability for each"),
        ({"rewards": [fg.Reward([fg.ACTION], {"wait": 0, "order": 1})]}, "write a function"),
        ({"intermediates": [fg.Intermediate("d", 2, ["stock"], abs)]}, "'d', row stock=2: unknown 'd' value 2"),
        ({"parents": [fg.STEP]}, "fg.STEP needs a horizon"),
        ({"rewards": [fg.Reward([fg.STEP], abs)]}, "fg.STEP needs a horizon"),
        ({"intermediates": [fg.Sum("total", [fg.STEP])]}, "fg.STEP needs a horizon"),
        ({"values": [0, 2, 1]}, "increasing order, but 1 follows 2"),
        ({"values": range(2, -1, -1)}, "increasing order"),
        ({"values": [0, 1, 1.0]}, "1 is repeated"),
        ({"values": [0, np.inf]}, "finite number, got inf"),
        ({"values": [0, np.float32("nan")]}, "finite number, got nan"),
        ({"values": [0, "many"]}, "only names or only numbers"),
        ({"values": [(0, 0), (0, 1)]}, "each of its parts a variable"),
        ({"values": -3}, "at least one value, got -3"),
        ({"intermediates": [coin("demand", values=[1, 0])]}, "intermediate 'demand': .*increasing order"),
        ({"intermediates": [fg.Sum("total", {"stock": 0.5})]}, "must be an integer"),
        (
            {"intermediates": [*(coin(f"c{k}") for k in range(20)), fg.Sum("s", {f"c{k}": 2**k for k in range(20)})]},
            "the sum 's' has too many values",
        ),
        ({"rewards": [fg.Reward(["stock"], [0, -np.inf, 0, 0])]}, "row stock=0: .*got -inf.*fg.Precondition"),
        ({"rewards": [fg.Reward([fg.ACTION], lambda action: -np.inf)]}, "got -inf.*fg.Precondition"),
    ],
)
def test_a_mistake_is_refused_with_its_cause(changes, message):
    with pytest.raises(fg.ModelError, match=message):
        shop(**changes)


@pytest.mark.parametrize("use", [Exact().plan, FVI().plan, lambda model: fg.evaluate(fg.RandomPolicy(model), model, 2)])
def test_episodes_that_cannot_end_get_a_message(use):
    model = shop(discount=1, rewards=[fg.Reward([], -1)], terminals=[fg.Terminal(["stock"], lambda stock: stock == 2)])
    with pytest.raises((fg.InputError, fg.PlanningError), match=r"\bend|terminal"):
        use(model)


@pytest.mark.parametrize(
    ("is_terminal", "pause", "is_shown"), [(True, 0.12, True), (True, 0, False), (False, 0.12, False)]
)
def test_a_slow_function_shows_progress_to_a_person(monkeypatch, is_terminal, pause, is_shown):
    screen = io.StringIO()
    screen.isatty = lambda: is_terminal
    monkeypatch.setattr(sys, "stderr", screen)
    shop(lambda stock: time.sleep(pause) or stock)
    assert ("tabulating" in screen.getvalue()) == is_shown


@pytest.mark.parametrize("values", [range(-2, 2), range(10, 50, 10), [-5, 0, 1, 30], [0.5, 1.25, 2, 7.5]], ids=str)
def test_functions_and_names_use_numbers_while_observations_hold_positions(values):
    seen = []
    model = shop(
        lambda stock: seen.append(stock) or values[min(values.index(stock) + 1, 3)],
        values=values,
        rewards=[fg.Reward(["stock"], lambda stock: stock)],
        start={"stock": values[1]},
    )
    env = fg.FactoredEnv(model)
    assert seen == list(values) == list(model.variables["stock"])
    assert (env.reset(seed=0)[0].tolist(), env.observation_space.start.tolist()) == ([1], [0])
    observation, reward, *_ = env.step(0)
    assert (observation.tolist(), reward, model.decode(observation)) == ([2], values[1], {"stock": values[2]})
    assert [model.encode({"stock": value}).item() for value in values] == [0, 1, 2, 3]
    assert Exact().plan(model).start_value == pytest.approx(values[1] + (values[2] + values[3]) / 2)


@pytest.mark.parametrize("values", [[0, 0.1, 0.2, 0.3], np.arange(4) * 0.1, np.float32([0, 0.1, 0.2, 0.3])], ids=str)
def test_a_float_is_recognised_in_spite_of_rounding(values):
    model = shop(lambda stock: min(stock + 0.1, 0.3), values=values, start={"stock": {0.1 + 0.2: 0.25, 0: 0.75}})
    assert model.transitions[0].table.argmax(axis=1).tolist() == [1, 2, 3, 3]
    assert model.start["stock"].tolist() == [0.75, 0, 0, 0.25]
    assert model.encode({"stock": np.float32(0.3)}).tolist() == [3]


@pytest.mark.parametrize(
    ("values", "stranger"),
    [([0, 0.1], 0.1001), ([0, 10, 20], 1), (range(0, 10**8, 10**7), 10**7 + 1), ([0, 1e9, 1e9 + 1], 1e9 + 0.5)],
)
def test_another_number_is_not_taken_for_a_value_or_a_position(values, stranger):
    with pytest.raises(fg.InputError, match="unknown 'stock' value"):
        shop(values=values).encode({"stock": stranger})


def test_a_number_given_as_an_observation_is_explained():
    with pytest.raises(fg.InputError, match="holds positions; model.encode"):
        shop().decode([-1])


@pytest.mark.parametrize(("table", "row"), [({-1: 0.25, 2: 0.75}, [0.25, 0, 0, 0.75]), (1, [0, 0, 1, 0])])
def test_a_table_without_parents_is_written_like_a_start(table, row):
    assert shop(table, parents=[]) == shop(row, parents=[])


def test_a_number_beyond_the_edge_may_have_no_chance():
    model = shop(lambda stock: {stock - 1: (stock + 1) / 4, stock: 1 - (stock + 1) / 4})
    assert model.transitions[0].table[:2].tolist() == [[1, 0, 0, 0], [0.25, 0.75, 0, 0]]


@pytest.mark.parametrize("unit", [1, 0.1, 1 / 3, 1e-10])
def test_a_sum_adds_up_numbers_of_any_size(unit):
    model = shop(
        intermediates=[coin("a", values=[unit, 2 * unit]), coin("b", values=[0, unit]), fg.Sum("s", {"a": 3, "b": -1})],
        rewards=[fg.Reward(["s"], lambda total: (total / unit) ** 2)],
    )
    assert to_arrays(model).rewards == pytest.approx(np.full((4, 2), (2**2 + 3**2 + 5**2 + 6**2) / 4))


def test_a_variable_that_is_called_like_a_next_value_wins(tmp_path):
    model = shop(
        variables={"stock": 2, "stock'": [10, 20]},
        transitions=[fg.Transition("stock", ["stock'"], lambda other: other == 10), fg.Transition("stock'", [], 20)],
        rewards=[fg.Reward(["stock'"], lambda now: now), fg.Reward(["stock''"], lambda following: 100 * following)],
        start={"stock": 0, "stock'": 10},
    )
    model.save(tmp_path / "model.json")
    for twin in (model, fg.load_model(tmp_path / "model.json"), model.replace(discount=0.9)):
        env = fg.FactoredEnv(twin)
        env.reset(seed=0)
        observation, reward, *_ = env.step(0)
        assert (twin.decode(observation), reward) == ({"stock": 1, "stock'": 20}, 2010)


@pytest.mark.parametrize("planner", [Exact(), FVI("singles")])
def test_a_plan_takes_states_by_names(planner):
    plan = planner.plan(
        shop(
            lambda stock, action: 2 if action == "order" else stock,
            parents=["stock", fg.ACTION],
            rewards=[fg.Reward(["stock"], lambda stock: stock), fg.Reward([], 0, {"order": -1})],
        )
    )
    low, full = {"stock": -1}, {"stock": 2}
    assert (plan.policy(low), plan.policy(full), plan.policy([full, low]).tolist()) == (1, 0, [0, 1])
    assert (plan.value(full), *plan.value([low, full])) == pytest.approx([4, 0, 4], abs=1e-3)
    assert plan.q_values(low) == pytest.approx([-1, 0], abs=1e-3)
    assert plan.q_values([full, low]) == pytest.approx(np.array([[4, 3], [-1, 0]]), abs=1e-3)
    for ask in (plan.policy, plan.value, plan.q_values):
        with pytest.raises(fg.InputError, match="did you mean 'stock'"):
            ask({"stok": 0})

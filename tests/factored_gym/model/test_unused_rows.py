"""Rows that can never be used need nothing valid, and a reward that is never paid gets a warning."""

import inspect
import warnings

import gymnasium as gym
import numpy as np
import pytest
from scipy import sparse

import factored_gym as fg
from factored_gym.planners import ALP, FVI, Exact
from factored_gym.registration import TASKS
from tests.examples import DATA

STAY, UP = np.eye(3).tolist(), [[0, 1, 0], [0, 0, 1]]
BAN = fg.Precondition("climb", ["floor"], lambda floor: floor < 2)
TOP = fg.Terminal(["floor"], lambda floor: floor == 2)
# By hand: 2 / (1 - 0.5) at the top, and each floor below pays its number and climbs.
VALUES = [1.5, 3, 4]


def ladder(climb=lambda floor: floor + 1, **changes):
    arguments = {
        "variables": {"floor": 3},
        "actions": ["rest", "climb"],
        "transitions": [fg.Transition("floor", ["floor"], STAY, {"climb": climb})],
        "rewards": [fg.Reward(["floor"], [0, 1, 2])],
        "preconditions": [BAN],
        "start": {"floor": 0},
        "discount": 0.5,
    }
    return fg.FactoredMDP(**arguments | changes)


def values(model, planner=None):
    return (planner or Exact()).plan(model).value([[0], [1], [2]])


@pytest.mark.parametrize(
    "climb",
    [
        *([*UP, row] for row in ([0, 0, 0], [np.nan] * 3, [-1, 5, np.inf], None, [], ())),
        np.eye(3, k=1),
        sparse.eye(3, k=1),
        lambda floor: floor + 1,
        lambda floor: UP[floor],
    ],
)
def test_an_unused_row_needs_nothing_valid_until_it_is_used(tmp_path, climb):
    banned, ending = ladder(climb), ladder(climb, preconditions=[], terminals=[TOP], rewards=[fg.Reward([], 1)])
    assert values(banned) == pytest.approx(VALUES)
    assert values(ending) == pytest.approx([2, 2, 0])
    banned.save(tmp_path / "model.json")
    loaded = fg.load_model(tmp_path / "model.json")
    assert loaded == banned == ladder([*UP, [0, 0, 1]])
    for lift in (lambda **changes: ladder(climb, **changes), banned.replace, loaded.replace):
        with pytest.raises(fg.ModelError, match="'floor', action .?'climb'.*row floor=2"):
            lift(preconditions=[])


@pytest.mark.parametrize("planner", [FVI(), FVI("singles", "least_squares"), ALP()])
def test_approximate_planners_are_not_misled_by_an_unused_row(planner):
    assert values(ladder(), planner) == pytest.approx(VALUES, abs=1e-3)


@pytest.mark.parametrize("conditions", [{}, {"preconditions": [], "terminals": [TOP]}])
def test_a_function_is_not_called_for_an_unused_row(conditions):
    calls = []
    ladder(lambda floor: calls.append(floor) or floor + 1, rewards=[], **conditions)
    assert calls == [0, 1]


def test_a_function_of_the_action_is_called_for_legal_pairs_only():
    calls = []
    ladder(transitions=[fg.Transition("floor", [fg.ACTION, "floor"], lambda *pair: calls.append(pair) or 0)])
    assert calls == [("rest", 0), ("rest", 1), ("rest", 2), ("climb", 0), ("climb", 1)]


def with_wind(*conditions, **changes):
    return ladder(
        variables={"floor": 3, "wind": 2},
        transitions=[
            fg.Transition("floor", ["floor"], STAY, {"climb": lambda floor: floor + 1}),
            fg.Transition("wind", [], [1, 0]),
        ],
        preconditions=[fg.Precondition("climb", *condition) for condition in conditions],
        start={"floor": 0, "wind": 0},
        **changes,
    )


@pytest.mark.parametrize(
    "conditions",
    [
        [(["wind", "floor"], lambda wind, floor: floor + wind < 2)],
        [(["height"], lambda height: height < 2)],
        [(["total"], lambda total: total < 2)],
        [(["floor", "wind"], [[1, 0], [1, 1], [1, 0]]), (["floor", "wind"], [[1, 1], [1, 1], [0, 1]])],
    ],
    ids=["wider", "sum", "wider sum", "two together"],
)
def test_a_condition_on_another_scope_excuses_the_rows_that_it_rules_out(conditions):
    model = with_wind(*conditions, intermediates=[fg.Sum("total", ["floor", "wind"]), fg.Sum("height", ["floor"])])
    assert Exact().plan(model).value([[0, 0], [1, 0], [2, 0]]) == pytest.approx(VALUES)


@pytest.mark.parametrize(
    "condition",
    [
        (["wind"], [True, False]),
        (["floor", "wind"], lambda floor, wind: floor < 2 or wind == 1),
        (["total"], lambda total: total < 3),
    ],
    ids=["other", "wider", "sum"],
)
def test_a_row_that_some_state_uses_is_still_checked(condition):
    with pytest.raises(fg.ModelError, match="row floor=2: unknown 'floor' value 3"):
        with_wind(condition, intermediates=[fg.Sum("total", ["floor", "wind"])])


@pytest.mark.parametrize(
    "cost", [[0, -0.5, None], [0, -0.5, np.nan], [0, -0.5, -np.inf], lambda floor: floor / (2 * floor - 4)]
)
def test_a_banned_action_needs_no_reward(tmp_path, cost):
    rewards = [fg.Reward(["floor"], [0, 1, 2]), fg.Reward(["floor"], [0, 0, 0], {"climb": cost})]
    ladder([*UP, [0, 0, 1]], rewards=rewards).save(tmp_path / "model.json")
    loaded = fg.load_model(tmp_path / "model.json")
    assert values(loaded) == pytest.approx([1.25, 2.5, 4])
    with pytest.raises(fg.ModelError, match="reward 1 .*row floor=2"):
        loaded.replace(preconditions=[])


@pytest.mark.parametrize(
    "fall",
    [
        fg.Reward(["floor"], [0, 0, 0], {"climb": lambda floor: -100 * (floor == 2)}),
        fg.Reward(["floor", fg.ACTION], lambda floor, action: -100 * (floor == 2 and action == "climb")),
    ],
)
def test_lifting_a_ban_brings_back_a_penalty_that_only_the_banned_row_has(fall):
    model = ladder([*UP, [0, 0, 1]], rewards=[fall]).replace(preconditions=[])
    assert Exact().plan(model).q_values([2]).tolist() == [0, -100]


def test_lifting_a_ban_tabulates_the_rows_that_were_skipped():
    model = ladder(lambda floor: (floor + 1) % 3).replace(discount=0.9).replace(preconditions=[])
    assert model.transitions[0].overrides["climb"].tolist() == [*UP, [1, 0, 0]]


@pytest.mark.parametrize("kind", ["ban", "terminal"])
def test_a_version_1_plan_fits_its_model_though_functions_are_now_called_less(kind):
    def model(cost=1):
        conditions = {"preconditions": [], "terminals": [TOP]} if kind == "terminal" else {}
        rewards = [fg.Reward(["floor"], lambda floor: -3, {"climb": lambda floor: -cost - floor})]
        return ladder(lambda floor: min(floor + 1, 2), rewards=rewards, **conditions)

    plan = fg.load_plan(DATA / f"plan_v1_unused_{kind}.npz")
    assert plan.model == model()
    assert fg.evaluate(plan, model(), 2).mean == pytest.approx({"ban": -3.5, "terminal": -2}[kind], abs=0.02)
    with pytest.raises(fg.InputError, match="another model"):
        fg.evaluate(plan, model(cost=2), 2)


def forced_climb(horizon):
    """No action is legal on the top floor, which is reached after two steps."""
    transitions = [fg.Transition("floor", ["floor"], lambda floor: floor + 1)]
    return ladder(actions=["climb"], transitions=transitions, discount=1, horizon=horizon)


@pytest.mark.parametrize("vector", [False, True])
def test_an_env_needs_a_legal_action_only_before_the_last_step(vector):
    def play(horizon):
        env = fg.FactoredVectorEnv(forced_climb(horizon), 1) if vector else fg.FactoredEnv(forced_climb(horizon))
        env.reset(seed=0)
        return [bool(np.all(env.step([0])[3])) for _ in range(5 if vector else 2)]

    assert play(2) == ([False, True, False, False, True] if vector else [False, True])
    with pytest.raises(fg.ModelError, match="no action is legal in the state {'floor': 2}"):
        play(3)


PLANNERS = [Exact(), Exact(reachable=True), FVI(), FVI("singles")]


@pytest.mark.parametrize("planner", [*PLANNERS, FVI(projection="normalized")])
def test_a_planner_needs_no_legal_action_after_the_last_step(planner):
    plan = planner.plan(forced_climb(2))
    assert plan.start_value == pytest.approx(1, abs=1e-3)
    assert fg.evaluate(plan, plan.model, 2).mean == 1


@pytest.mark.parametrize("horizon", [3, None])
@pytest.mark.parametrize("planner", PLANNERS)
def test_a_dead_end_before_the_last_step_is_an_error(planner, horizon):
    model = forced_climb(3).replace(horizon=horizon, discount=0.5)
    with pytest.raises(fg.ModelError, match="no action is legal in the state {'floor': 2}"):
        planner.plan(model)


def test_planners_that_do_not_follow_episodes_name_a_dead_end_too():
    model = forced_climb(3).replace(horizon=None, discount=0.5)
    for planner in (ALP(), FVI(projection="normalized")):
        with pytest.raises(fg.ModelError, match="no action is legal in the state {'floor': 2} at step 2"):
            planner.plan(model)


@pytest.mark.parametrize(
    "reward",
    [
        fg.Reward(["floor"], [0, 0, 10]),
        fg.Reward(["floor"], [-1, -1, 10]),
        fg.Reward(["floor"], lambda floor: -100 if floor == 2 else -1),
        fg.Reward(["floor"], [0, 0, 0], {"rest": [0, 0, 1]}),
        fg.Reward(["floor"], sparse.csr_array([[0, 0, 10]])),
    ],
)
def test_a_reward_in_a_terminal_state_gets_a_warning_that_says_what_to_write(reward):
    with pytest.warns(fg.ModelWarning, match="row floor=2: .*never paid.*floor'") as caught:
        model = ladder(terminals=[TOP], rewards=[reward])
    assert [warning.filename for warning in caught] == [__file__]
    assert values(model)[2] == 0


def test_a_mapping_of_actions_gets_a_warning_at_the_users_line():
    model = ladder()
    with pytest.warns(fg.ModelWarning, match="only its keys.*Write a list") as caught:
        changed, line = model.replace(actions={"rest": 1, "climb": 3}), inspect.currentframe().f_lineno
    assert [(warning.filename, warning.lineno) for warning in caught] == [(__file__, line)]
    assert changed == model


@pytest.mark.filterwarnings("error::factored_gym.ModelWarning")
@pytest.mark.parametrize(
    ("reward", "value"),
    [
        (fg.Reward([], -1), -1),
        (fg.Reward(["floor"], [-1, -1, -1]), -1),
        (fg.Reward(["floor"], [-1, -1, 0]), -1),
        (fg.Reward(["floor"], lambda floor: -1 - floor), -2),
        (fg.Reward(["floor'"], [0, 0, 10]), 10),
    ],
)
def test_a_step_cost_or_a_prize_on_arrival_gets_no_warning(reward, value):
    assert values(ladder(terminals=[TOP], rewards=[reward]))[1] == pytest.approx(value)


@pytest.mark.parametrize("task", TASKS)
def test_no_built_in_task_gets_a_warning(task):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fg.model_of(gym.make(f"factored_gym/{task}")).replace()
    assert [warning.message for warning in caught if warning.category is fg.ModelWarning] == []

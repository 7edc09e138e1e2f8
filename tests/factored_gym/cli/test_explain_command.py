import json

import numpy as np
import pytest
from PIL import Image

import factored_gym as fg
from factored_gym.planners import Exact
from tests.arbitrary_plans import arbitrary_plan
from tests.examples import pump


@pytest.fixture
def plan(run):
    plan = Exact().plan(pump(horizon=9))
    plan.save("pump.npz")
    return plan


def test_a_state_and_rules_as_text_and_as_json(run, plan):
    code, out, _ = run("explain pump.npz --state pump=broken --state tank=1 --step 2 --rules 2 --json")
    report, (waiting, repairing) = json.loads(out), plan.q_values([0, 1], 2)
    assert (code, report["explanation"]["action"], len(report["rules"]["rules"])) == (0, "repair", 2)
    assert report["explanation"]["alternatives"][0]["gap"] == pytest.approx(repairing - waiting)
    assert "most likely value at the start.\n\nstate at step 0: pump=ok, tank=0" in run("explain pump.npz")[1]
    assert "state" not in run("explain pump.npz --rules")[1].split("\n", 1)[1]


def test_values_are_read_as_the_model_has_them(run):
    variables = {"a=b": ["1", "0"], "at(x,y)": [-0.5, 2]}
    transitions = [fg.Transition(name, [name], np.eye(2)) for name in variables]
    start = {"a=b": "1", "at(x,y)": 2}
    Exact(reachable=False).plan(fg.FactoredMDP(variables, ["go"], transitions, [fg.Reward([], 1)], start, 0.5)).save(
        "odd.npz"
    )
    out = run("explain odd.npz --state a=b=0 'at(x,y)=-.5' --json")[1]
    assert json.loads(out)["explanation"]["state"] == {"a=b": "0", "at(x,y)": -0.5}


@pytest.mark.parametrize(
    "flags", ["", "--show model", "--over step tank --state pump=broken tank=1", "--show value --over tank"]
)
def test_pictures(run, plan, flags):
    code, out, _ = run(f"explain pump.npz --plot p.png {flags}")
    assert (code, out.endswith("saved p.png\n"), Image.open("p.png").width > 500) == (0, True, True)


def test_lookahead_and_control_give_what_the_library_does(run):
    model = pump(horizon=9)
    plan = arbitrary_plan(model)
    plan.save("poor.npz")
    Exact().plan(model).save("best.npz")
    greedy, ahead = (fg.evaluate(policy, model, 50, 3).mean for policy in (plan, plan.lookahead_policy(3)))
    report = json.loads(run("evaluate --plan poor.npz --lookahead --episodes 50 --seed 3 --json")[1])["evaluation"]
    assert (report["lookahead"], report["control"], report["mean"]) == (True, False, pytest.approx(ahead))
    assert ahead != greedy
    report = json.loads(run("evaluate --plan best.npz --control --episodes 50 --json")[1])["evaluation"]
    assert (report["control"], report["mean"]) == (True, pytest.approx(Exact().plan(model).start_value))
    errors = [
        json.loads(run(f"{command} --episodes 200 --json")[1])["evaluation"]["stderr"]
        for command in ("evaluate --policy random --control best.npz", "plan CoffeeRobot-v0 --planner exact --control")
    ]
    assert errors[0] < fg.evaluate(fg.RandomPolicy(model), model, 200).stderr
    assert errors[1] < 0.04


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("explain none.npz", "none.npz"),
        ("explain pump.npz --state pmup=ok", "did you mean 'pump'"),
        ("explain pump.npz --state tank=7", "'tank' value 7"),
        ("explain pump.npz --state tank", "NAME=VALUE"),
        ("explain pump.npz --state tank=1 tank=2", "twice"),
        ("explain pump.npz --step 9", "out of range"),
        ("explain pump.npz --rules 0", "--rules"),
        ("explain pump.npz --over tank", "add --plot"),
        ("explain pump.npz --plot p.png --show value", "needs --over"),
        ("explain pump.npz --plot p.png --show model --over tank", "takes no --over"),
        ("explain pump.npz --plot p.png --over tank pump step", "one variable or two"),
        ("explain pump.npz --plot pump.npz", "would overwrite the input"),
        ("evaluate CoffeeRobot-v0 --policy random --lookahead", "needs --plan"),
        ("evaluate CoffeeRobot-v0 --policy random --control", "a plan's file"),
        ("evaluate CoffeeRobot-v0 --policy random --control pump.npz", "another model"),
        ("plan FrozenLake-v1 --discount 0.9 --control", "rules of its own"),
    ],
)
def test_mistakes_get_one_line(run, plan, command, message):
    code, out, err = run(command)
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err

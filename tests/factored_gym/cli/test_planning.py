"""The planner's flags, the diagnosis and Ctrl-C."""

import itertools
import json
import signal

import pytest

import factored_gym as fg
from factored_gym.agents.catalogue import PLANNERS
from factored_gym.cli import parser, planning
from factored_gym.planners import Exact
from factored_gym.planners.fvi.auto.lines import Line
from factored_gym.support import deadline
from tests.examples import pump

# Only the last of 12 rungs pays, and one constant feature cannot show the way there.
LADDER = """
import factored_gym as fg
climb = fg.Transition("rung", ["rung"], lambda rung: 0, {"up": lambda rung: min(rung + 1, 11)})
rewards = [fg.Reward(["rung"], lambda rung: 10 * (rung == 11)), fg.Reward([], 0, {"up": -0.01})]
model = fg.FactoredMDP({"rung": 12}, ["down", "up"], [climb], rewards, {"rung": 0}, 0.9)
"""


def test_the_flags_reach_the_planner():
    def built(flags):
        return planning.planner_of(parser.build_parser().parse_args(["plan", "any", *flags.split()]))

    planner = built("--time-limit 2.5 --no-exact --seed 4")
    assert (planner.time_limit, planner.exact, planner.seed) == (2.5, False, 4)
    assert [type(built(f"--planner {name}")) for name in PLANNERS] == list(PLANNERS.values())


@pytest.mark.parametrize(
    ("flags", "planner", "method"),
    [("", "FVI", "table"), ("--no-exact", "FVI", "auto"), ("--planner policy_iteration", "PolicyIteration", "auto")],
)
def test_a_good_plan_is_trusted_and_quiet(run, flags, planner, method):
    pump().save("pump.json")
    code, out, err = run(f"plan pump.json --episodes 5 --json {flags}")
    plan = json.loads(out)["plan"]
    assert (code, err, plan["planner"], plan["method"], plan["diagnosis"]["trusted"]) == (0, "", planner, method, True)


def test_a_bad_plan_is_flagged_with_its_reasons(run, tmp_path):
    (tmp_path / "ladder.py").write_text(LADDER)
    command = "plan ladder.py:model --option basis=[[]] --option rounds=1 --episodes 5"
    code, out, err = run(f"{command} --save ladder.npz")
    (reason, *_) = fg.load_plan("ladder.npz").diagnosis.reasons
    assert (code, err) == (0, f"factored-gym: warning: this plan should not be trusted. {reason}\n")
    assert f"diagnosis: this plan should not be trusted\n  {reason}" in out
    assert "--time-limit" in out
    assert reason in run("explain ladder.npz")[1]
    assert json.loads(run(f"{command} --option diagnose=false --json")[1])["plan"]["diagnosis"] is None


@pytest.fixture
def _ctrl_c_works():
    """A test runner may have been started with the signal ignored."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


@pytest.mark.usefixtures("_ctrl_c_works")
@pytest.mark.parametrize("presses", [1, 2])
def test_one_ctrl_c_keeps_the_best_plan_so_far_and_two_stop(run, monkeypatch, tmp_path, presses):
    play, calls = Line.play_round, itertools.count()

    def interrupted(*arguments):
        for _ in range(presses * (next(calls) == 1)):
            signal.raise_signal(signal.SIGINT)
        return play(*arguments)

    monkeypatch.setattr(Line, "play_round", interrupted)
    monkeypatch.setattr(deadline, "_GRACE", 1000)
    code, out, err = run(
        "plan SysAdminRing-v0 --set n_machines=14 --no-exact --save p.npz --certify --episodes 5 --json"
    )
    assert (code, (tmp_path / "p.npz").exists()) == (130, presses == 1)
    if presses == 1:
        assert (json.loads(out)["plan"]["interrupted"], json.loads(out)["certificate"]) == (True, None)
        assert "best plan so far" in err
        assert len(fg.load_plan("p.npz").rounds) == 1


@pytest.mark.usefixtures("_ctrl_c_works")
def test_ctrl_c_stops_a_planner_that_has_no_plan_yet(run, monkeypatch):
    monkeypatch.setattr(Exact, "plan", lambda *_: signal.raise_signal(signal.SIGINT))
    assert run("plan CoffeeRobot-v0 --planner exact") == (130, "", "factored-gym: interrupted: stopped by Ctrl-C\n")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("--time-limit 0", "--time-limit must be"),
        ("--time-limit nan", "--time-limit must be"),
        ("--time-limit 1 --option time_limit=2", "twice"),
        ("--time-limit 1 --planner exact", "takes no --time-limit"),
        ("--no-exact --planner alp", "shortcut of fvi"),
        ("--planner policy_iteration --set horizon=3", "without a horizon"),
    ],
)
def test_mistakes_get_one_line(run, flags, message):
    code, out, err = run(f"plan CoffeeRobot-v0 {flags}")
    assert (code, out, err.count("\n")) == (2, "", 1)
    assert message in err

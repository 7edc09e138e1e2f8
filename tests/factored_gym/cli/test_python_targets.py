"""`FILE.py:FUNCTION` and `MODULE:FUNCTION`, the undiscounted criteria, and consoles that are not UTF-8."""

import io
import json
import sys
from pathlib import Path

import gymnasium as gym
import pytest

from factored_gym.cli import main
from factored_gym.cli.user_code import Reference

MODELS = """\
import dataclasses
import warnings

import gymnasium as gym
import factored_gym as fg
from prices import REPAIR

print("loading")


def pump(wear=0.25, name="pump"):
    return fg.FactoredMDP(
        {name: ["broken", "ok"]},
        ["wait", "repair"],
        [fg.Transition(name, [name], [[1, 0], [wear, 1 - wear]], {"repair": [[0, 1], [0, 1]]})],
        [fg.Reward([name], lambda state: (state == "ok") + 0 / wear), fg.Reward([], 0, {"repair": -REPAIR})],
        {name: "ok"},
        0.5,
        name=name,
    )


def trek(miles, discount=0.5):
    walk = lambda left: {left - 1: 0.5, left: 0.5} if left else 0
    return fg.FactoredMDP(
        {"left": miles + 1},
        ["rest", "walk"],
        [fg.Transition("left", ["left"], lambda left: left, {"walk": walk})],
        [fg.Reward([], -1)],
        {"left": miles},
        discount,
        terminals=[fg.Terminal(["left"], lambda left: left == 0)],
    )


@dataclasses.dataclass
class Bonus:
    amount: "float" = 1


class Paid(gym.RewardWrapper):
    def reward(self, reward):
        return reward + Bonus().amount


class Broken(gym.RewardWrapper):
    def reward(self, reward):
        return {}["key"]


def noisy():
    for _ in range(2):
        warnings.warn("température\\n≥ 水")
    return pump()


ready = pump()
paid = lambda: gym.wrappers.TimeLimit(Paid(fg.FactoredEnv(pump())), 1)
broken = lambda: Broken(fg.FactoredEnv(pump()))
lake = lambda: gym.make("FrozenLake-v1")
nothing = lambda: None
"""


def line_of(text):
    return MODELS[: MODELS.index(text)].count("\n") + 1


@pytest.fixture(autouse=True)
def project(run, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))
    for folder in (Path(), Path("my plant")):
        folder.mkdir(exist_ok=True)
        (folder / "models.py").write_text(MODELS, "utf-8-sig")
        (folder / "prices.py").write_text("REPAIR = 1.5")
    Path("plant").mkdir()
    Path("plant/water.py").write_text(MODELS, "utf-8")
    yield
    for name in ("prices", "plant", "plant.water"):
        sys.modules.pop(name, None)


def report(run, command):
    code, out, err = run(command + " --json")
    assert code == 0, err
    return json.loads(out)


@pytest.mark.parametrize(
    "target", ["models.py:pump", "'my plant/models.py:pump'", "plant.water:pump", "models.py:ready"]
)
def test_a_model_comes_from_a_file_or_a_module(run, target):
    # At this discount no repair pays, so V = 1 + 0.5 * 0.75 V.
    plan = report(run, f"plan {target} --planner exact --episodes 2")["plan"]
    assert plan["start_value"] == pytest.approx(1.6)


def test_settings_go_to_the_function_or_else_change_its_model(run):
    described = report(run, "describe models.py:pump --set name=well --discount 0.7 --set max_episode_steps=9")
    assert (described["name"], described["discount"], described["time_limit"]) == ("well", 0.7, 9)
    assert described["arguments"] == {"wear": 0.25, "name": "well"}
    assert report(run, "describe models.py:trek --set miles=2 --discount 0.7")["arguments"]["discount"] == 0.7


def test_a_function_may_return_an_env_even_for_workers(run):
    assert report(run, "evaluate models.py:paid --policy myopic --episodes 2")["evaluation"]["mean"] == 2
    summary = report(run, "compare models.py:paid --agents myopic --seeds 1 --episodes 2 --jobs 2")["summary"]
    assert summary[0]["mean"] == 2
    assert report(run, "describe models.py:lake --discount 0.9")["states"] == "17"


def test_gymnasiums_module_and_id_still_work(run):
    Path("plant/listed.py").write_text("import factored_gym as fg\nfg.register('Trio-v0', fg.envs.sysadmin_model(3))")
    try:
        for target in ("plant.listed:Trio", "plant.listed:Trio-v0"):
            assert report(run, f"describe {target}")["states"] == "8"
    finally:
        del gym.registry["Trio-v0"], sys.modules["plant.listed"]


@pytest.mark.parametrize(
    ("target", "expected"),
    [
        (r"C:\work\models.py:pump", Reference(r"C:\work\models.py", "pump")),
        ("C:/work/MODELS.PY", Reference("C:/work/MODELS.PY", "")),
        (r"C:\work\pump.json", None),
        ("C:pump.json", None),
        ("factored_gym:factored_gym/Highway-v0", None),
    ],
)
def test_a_drive_letter_is_no_module(target, expected):
    assert Reference.parse(target) == expected


def test_the_total_reward_until_the_end(run):
    code, out, _ = run("plan models.py:trek --set miles=3 --discount 1 --planner exact --episodes 20")
    assert code == 0
    assert "value of the start: -6\n" in out  # two steps a mile
    assert "no return for myopic" in out  # it rests for ever


def test_the_reward_per_step(run):
    # Repairing a broken pump: it works 4 steps in 5, and the fifth costs 1.5.
    rollouts = "--set criterion=average --warm-up 10 --max-steps 110 --episodes 50"
    found = report(run, f"plan models.py:pump --planner exact --save plan.npz {rollouts}")
    result = found["evaluation"]
    assert found["plan"]["gain"] == pytest.approx(0.5)
    assert result["mean"] == pytest.approx(0.5, abs=4 * result["stderr"])
    assert (result["criterion"], result["warm_up"], result["max_steps"]) == ("average", 10, 110)
    assert report(run, f"evaluate --plan plan.npz {rollouts}")["evaluation"] == result
    out = run(f"plan SysAdminRing-v0 --set n_machines=2 --planner exact {rollouts}")[1]
    assert all(text in out for text in ("the plan's reward per step", "11 to 110", "heuristic"))


@pytest.mark.parametrize(
    ("command", "expected"),
    [
        ("plan models.py", "as in models.py:pump"),
        ("plan models.py:pmup", "did you mean 'pump'"),
        ("plan nowhere.py:pump", "nowhere.py: No such file"),
        ("plan plant.fire:pump", "plant.fire: ModuleNotFoundError"),
        ("plan models.py:trek", "needs 'miles'; add --set miles="),
        ("plan models.py:pump --set waer=1", "did you mean 'wear'"),
        ("plan models.py:ready --set wear=1", "unknown argument 'wear'"),
        ("plan models.py:nothing", "gives NoneType; expected a FactoredMDP"),
        ("plan models.py:pump --set wear=high", f"models.py, line {line_of('1 - wear')}: TypeError: unsupported"),
        ("plan plant.water:pump --set wear=high", f"water.py, line {line_of('1 - wear')}: TypeError"),
        ("plan models.py:pump --set wear=0", f"models.py, line {line_of('0 / wear')}: reward 0"),
        ("plan models.py:pump --set wear=2", f"models.py, line {line_of('fg.FactoredMDP')}: transition of 'pump'"),
        ("evaluate models.py:broken --policy random", f"models.py, line {line_of('{}[')}: KeyError: 'key'"),
        ("plan typo.py:pump", "typo.py, line 2: SyntaxError"),
        ("plan script.py:pump", "script.py, line 2: it calls exit(3)"),
        ("describe models.py:pump --save models.py", "would overwrite the input"),
        ("plan models.py:pump --warm-up 5", "add --set criterion=average"),
        ("plan SysAdmin-v0 --set criterion=average --warm-up 200", "below the 200 steps"),
        ("plan SysAdmin-v0 --set criterion=averge", "did you mean 'average'"),
        ("plan SysAdmin-v0 --discount 1", "discount 1 needs a horizon or terminal conditions"),
    ],
)
def test_a_mistake_is_one_line_with_its_place(run, command, expected):
    Path("typo.py").write_text("x = 1\ndef pump(:\n")
    Path("script.py").write_text("import sys\nsys.exit(3)\n")
    code, out, err = run(command)
    lines = err.removeprefix("loading\n").splitlines()
    assert (code, out, len(lines)) == (2, "", 1)
    assert expected in lines[0]


@pytest.mark.filterwarnings("always")
@pytest.mark.parametrize(("encoding", "sign", "accent"), [("cp1252", "±", "é"), ("ascii", "+/-", r"\xe9")])
def test_any_console_can_print_the_output(monkeypatch, encoding, sign, accent):
    console = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
    monkeypatch.setattr(sys, "stdout", console)
    monkeypatch.setattr(sys, "stderr", console)
    assert main(["evaluate", "models.py:pump", "--set", "name=café水", "--policy", "random", "--episodes", "2"]) == 0
    assert main(["describe", "models.py:noisy"]) == 0
    assert main(["describe", "насос.json"]) == 2
    assert main(["list"]) == 0
    text = console.buffer.getvalue().decode(encoding)
    assert f"caf{accent}\\u6c34" in text
    assert f"return {sign} s.e." in text
    assert text.count(f"factored-gym: warning: temp{accent}rature >= \\u6c34\n") == 1
    assert console.errors == "strict"

import csv
import shutil
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest

import factored_gym as fg
from factored_gym.agents import catalogue
from tests.examples import DATA, pump

SMALL = {"steps": 400, "seeds": 2, "episodes": 30, "checkpoints": 2}


def ring():
    return gym.make("factored_gym/SysAdminRing-v0", n_machines=4)


def returns(comparison):
    return [(run.agent, run.seed, run.returns, [point[2] for point in run.curve]) for run in comparison.runs]


def test_every_way_of_running_gives_the_same_returns():
    from distributed import LocalCluster

    agents = {name: name for name in ("fvi", "rmax", "qlearning", "a2c", "random")} | {"own": lambda observation: 1}
    serial = fg.compare(ring(), agents, **SMALL)
    assert not serial.failures
    assert serial.returns("qlearning")[0].tolist() != serial.returns("qlearning")[1].tolist()
    assert returns(fg.compare(ring(), agents, jobs=2, **SMALL)) == returns(serial)
    with ThreadPoolExecutor(3) as threads:
        assert returns(fg.compare(ring(), agents, executor=threads, **SMALL)) == returns(serial)
    with LocalCluster(n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None) as cluster:
        assert returns(fg.compare(ring(), agents, scheduler=cluster.scheduler_address, **SMALL)) == returns(serial)
        alone = returns(fg.compare(ring(), ["random"], **SMALL))
        with cluster.get_client() as client:
            for way in ({"executor": client}, {"scheduler": client}, {"scheduler": cluster}):
                assert returns(fg.compare(ring(), ["random"], **way, **SMALL)) == alone
        with pytest.raises(fg.InputError, match="goes in scheduler="):
            fg.compare(ring(), ["random"], executor=cluster, **SMALL)


@pytest.mark.parametrize("agent", ["random", "qlearning"])
def test_a_policy_compared_with_itself_differs_by_exactly_zero(agent):
    difference = fg.compare(ring(), {"a": agent, "b": agent}, **SMALL).difference("a", "b")
    assert (difference.mean, difference.interval()) == (0, (0, 0))


def test_a_users_agent_joins_and_its_steps_are_counted():
    class Idler:
        def fit(self, env, steps, seed, report):
            env.reset(seed=seed)
            for step in range(1, 151):
                env.step(0)
                report(step, lambda observation: 0)
            return lambda observation: 1

    result = fg.compare(ring(), [Idler(), "exact"], **SMALL)
    run = result.finished("Idler")[0]
    assert run.steps == 150
    assert [point[::2] for point in run.curve] == [
        [steps, fg.evaluate(lambda _, a=action: a, ring(), 30).mean] for steps, action in [(100, 0), (150, 1)]
    ]
    assert result.summary()[1]["share_of_optimal"] == pytest.approx(1)


def test_one_failing_agent_loses_nothing_else(tmp_path):
    class Faulty:
        def fit(self, env, steps, seed, report):
            return 1 / 0

    with pytest.warns(UserWarning, match="1 of 3 runs failed"):
        result = fg.compare(ring(), ["myopic", Faulty(), "random"], out=tmp_path, **SMALL | {"seeds": 1})
    assert fg.load_comparison(tmp_path).agents == ["myopic", "random"]
    assert "ZeroDivisionError" in result.table()


@pytest.mark.parametrize(("stop", "jobs"), [(signal.SIGKILL, "1"), (signal.SIGINT, "2")])
def test_a_stopped_and_resumed_comparison_equals_an_unbroken_one(tmp_path, stop, jobs):
    settings = {"steps": 10_000, "seeds": 5, "episodes": 10, "checkpoints": 2}
    flags = [f"--{name}={value}" for name, value in settings.items()]
    command = [
        sys.executable,
        "-m",
        "factored_gym",
        "compare",
        "CoffeeRobot-v0",
        "--agents=qlearning",
        f"--out={tmp_path}",
        "--jobs",
        jobs,
    ]
    # A job that a shell starts in the background inherits an ignored SIGINT.
    with subprocess.Popen(
        command + flags,
        stderr=subprocess.PIPE,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        while not list(tmp_path.glob("runs/agent*.json")):
            assert process.poll() is None
            time.sleep(0.01)
        process.send_signal(stop)
        process.communicate()
    assert process.returncode == (130 if stop == signal.SIGINT else -stop)
    saved = {path: path.read_bytes() for path in tmp_path.glob("runs/agent*.json")}
    assert len(saved) < 5
    resumed = fg.compare("CoffeeRobot-v0", ["qlearning"], out=tmp_path, **settings)
    assert all(path.read_bytes() == content for path, content in saved.items())
    assert returns(resumed) == returns(fg.compare("CoffeeRobot-v0", ["qlearning"], **settings))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"steps": 401}, "steps was 400, and is now 401"),
        ({"env": pump(discount=0.9)}, "env.model"),
        ({"env": pump(start={"pump": 0, "tank": 0})}, "env.model"),
        ({"agents": {"a": lambda observation: 1}}, "agents.a.policy"),
        ({"agents": ["random"]}, "agents had"),
    ],
)
def test_a_folder_made_with_other_settings_is_refused(tmp_path, changes, message):
    arguments = {"env": pump(), "agents": {"a": lambda observation: 0}, "out": tmp_path} | SMALL | {"episodes": 2}
    fg.compare(**arguments)
    with pytest.raises(fg.InputError, match=f"other settings .{message}"):
        fg.compare(**arguments | changes)


SCRIPT = """
import gymnasium as gym
ACTION, log = 0, []

def helper(*, offset=0):
    return ACTION + offset

class Mine:
    def __init__(self):
        self._hidden = 1
    def fit(self, env, steps, seed, report):
        log.append(seed)
        return lambda observation: min(1, helper())

class Scaled(gym.RewardWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.factor = 2.0
    def reward(self, reward):
        return self.factor * reward
"""


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("= 0, []", "= 1, []"),
        ("offset=0", "offset=1"),
        ("_hidden = 1", "_hidden = 2"),
        ("min(1", "max(1"),
        ("factor = 2.0", "factor = 3.0"),
        ("factor * reward", "factor + reward"),
    ],
)
def test_a_folder_made_with_other_code_is_refused(tmp_path, old, new):
    def compare(names):
        return fg.compare(names["Scaled"](ring()), [names["Mine"]()], 5, 1, tmp_path, episodes=1)

    def loaded(script):
        exec(script, names := {"__name__": "script"})
        return names

    first = loaded(SCRIPT)
    assert compare(first).runs == compare(first).runs == compare(loaded(SCRIPT)).runs
    assert len(first["log"]) == 1
    with pytest.raises(fg.InputError, match="other settings"):
        compare(loaded(SCRIPT.replace(old, new)))


def test_an_agent_that_failed_can_be_mended_in_the_same_folder(tmp_path):
    settings = SMALL | {"out": tmp_path, "episodes": 2}
    with pytest.warns(UserWarning, match="2 of 4 runs failed"):
        before = fg.compare(ring(), {"random": "random", "own": lambda observation: 99}, **settings)
    after = fg.compare(ring(), {"random": "random", "own": lambda observation: 1}, **settings)
    assert (after.failures, after.finished("random")) == ([], before.finished("random"))
    with pytest.raises(fg.InputError, match="other settings"):
        before.save(tmp_path)


def test_a_ready_policy_carries_no_state_from_run_to_run():
    class Dice:
        def __init__(self):
            self.random = np.random.default_rng(0)

        def predict(self, observation):
            return self.random.integers(5), None

    dice = Dice()
    result = fg.compare(ring(), {"a": dice, "b": dice.predict}, seeds=2, episodes=3)
    assert len({tuple(run.returns) for run in result.runs}) == 1
    assert not result.failures


def test_someone_elses_results_are_not_overwritten(tmp_path):
    (tmp_path / "summary.csv").write_text("mine")
    with pytest.raises(fg.InputError, match="already has a summary.csv"):
        fg.compare(pump(), ["random"], out=tmp_path)


def test_output_files_hold_everything_and_no_formulas(tmp_path):
    label = '=HYPERLINK("x"), ../$\\bad$'
    result = fg.compare("Highway-v0", {label: "random", "qlearning": "qlearning"}, out=tmp_path, **SMALL)
    for name in ("summary.csv", "runs.csv", "curves.csv"):
        row = next(csv.DictReader((tmp_path / name).read_text("utf-8").splitlines()))
        assert row["agent"] == "'" + label
        assert float(row["mean"]) < 0
    assert fg.load_comparison(tmp_path) == result
    assert result.versions["numpy"] == np.__version__
    assert all((tmp_path / f"curves_{name}.png").stat().st_size > 10_000 for name in ("steps", "time"))


def test_a_version_1_folder_opens_and_resumes(tmp_path):
    saved = fg.load_comparison(DATA / "comparison_v1")
    assert (saved.agents, saved.settings["steps"], len(saved.optimal.returns)) == (
        ["fvi", "qlearning"],
        50,
        3,
    )
    shutil.copytree(DATA / "comparison_v1", tmp_path / "copy")
    resumed = fg.compare("CoffeeRobot-v0", ["fvi", "qlearning"], 50, 1, tmp_path / "copy", episodes=3, checkpoints=2)
    assert resumed.runs == saved.runs
    assert resumed.optimal != saved.optimal  # that one was planned without the time limit
    agents = {"fvi": "fvi", "qlearning": fg.agents.QLearning(discount=0.5)}  # an argument that version 1 did not know
    with pytest.raises(fg.InputError, match="other settings .agents.qlearning had"):
        fg.compare("CoffeeRobot-v0", agents, 50, 1, tmp_path / "copy", episodes=3, checkpoints=2)


def test_the_default_agents_run_without_the_rl_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "stable_baselines3", None)
    assert "ppo" not in catalogue.default_agents(ring())
    result = fg.compare(ring(), **SMALL | {"seeds": 1})
    assert (len(result.agents), result.failures) == (7, [])
    with pytest.raises(fg.MissingExtraError, match=r"\.\[rl\]"):
        fg.compare(ring(), ["ppo"])

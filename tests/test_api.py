"""The public API: its examples run, it is documented, and nothing that was released goes missing."""

import doctest
import importlib
import inspect
import pkgutil
import re
import subprocess
import sys

import gymnasium as gym
import numpy as np
import pytest

import factored_gym as fg
from factored_gym import planners
from tests.examples import DATA, ROOT, pump

MODULES = fg, fg.agents, fg.envs, planners, planners.projections, planners.theory
PUBLIC = {f"{module.__name__}:{name}": getattr(module, name) for module in MODULES for name in module.__all__}
EXTRAS = "matplotlib stable_baselines3 sb3_contrib torch pyRDDLGym rddlrepository dask distributed".split()  # noqa: SIM905


def modules_with_examples():
    for folder in ("factored_gym", "planners", "envs"):
        for path in sorted((ROOT / folder).rglob("*.py")):
            if ">>> " in path.read_text("utf-8"):
                parts = path.relative_to(ROOT).with_suffix("").parts
                yield ".".join(["factored_gym", *(part for part in parts if part not in ("factored_gym", "__init__"))])


@pytest.mark.parametrize("name", list(modules_with_examples()))
def test_the_examples_in_docstrings_run(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    module, registered, report = importlib.import_module(name), set(gym.registry), []
    names = {"fg": fg, "gym": gym, "np": np} | {name: getattr(planners, name) for name in planners.__all__}
    runner = doctest.DocTestRunner(verbose=False, optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for example in doctest.DocTestFinder().find(module, globs=names):
        runner.run(example, out=report.append)
    for env_id in set(gym.registry) - registered:
        del gym.registry[env_id]
    assert not runner.failures, "".join(report)
    assert runner.tries == len(re.findall(r"^\s*>>> ", inspect.getsource(module), re.MULTILINE)), "some were not run"


def section(text, title):
    found = re.search(rf"^{title}:\n((?:(?: .*)?(?:\n|$))*)", text, re.MULTILINE)
    return found[1] if found else ""


def names_in(text, title):
    entries = re.findall(r"^    (\*{0,2}\w+(?:, \w+)*):", section(text, title), re.MULTILINE)
    return [name.strip("* ") for entry in entries for name in entry.split(",")]


@pytest.fixture(scope="module")
def real_objects():
    """One object of each class whose attributes are set when it is made."""
    model = fg.envs.sysadmin_model(3)
    plan = planners.FVI(seed=0, rounds=2, basis="singles").plan(model)
    certificate = fg.certify(plan, model, episodes=20)
    objects = [
        model,
        fg.FactoredEnv(model),
        fg.FactoredVectorEnv(model, 2),
        fg.Policy(model),
        plan,
        plan.rounds[0],
        plan.basis,
        certificate,
        certificate.evaluation,
        certificate.evaluation.discounted,
        planners.Exact().evaluate(plan, model),
        planners.to_arrays(model),
        planners.theory.bellman_error(plan),
        fg.load_comparison(DATA / "comparison_v1"),
        fg.RDDLAgent(fg.RandomPolicy(fg.from_rddl(DATA / "lamps.rddl", DATA / "lamps_instance.rddl"))),
    ]
    return {type(thing): thing for thing in objects}


def recorded_surface():
    """tests/data/public_surface.txt only ever grows: each line is a name and its leading parameters."""
    return [line.split() for line in (DATA / "public_surface.txt").read_text().splitlines()]


def test_no_public_name_argument_or_attribute_of_a_release_is_lost(real_objects):
    for name, *parameters in recorded_surface():
        module, _, path = name.partition(":")
        owner, _, member = path.rpartition(".")
        kind = pkgutil.resolve_name(f"{module}:{owner}") if owner else None
        if kind in real_objects:
            assert hasattr(real_objects[kind], member), name
        else:
            pkgutil.resolve_name(name)
        if parameters:
            present = list(inspect.signature(pkgutil.resolve_name(name)).parameters)
            assert present[: len(parameters)] == parameters, name


def test_every_public_name_and_documented_attribute_is_recorded(real_objects):
    names = set(PUBLIC)
    for name, kind in PUBLIC.items():
        if inspect.isclass(kind) and kind in real_objects:
            names |= {f"{name}.{attribute}" for attribute in names_in(inspect.getdoc(kind), "Attributes")}
    missing = sorted(names - {name for name, *_ in recorded_surface()})
    assert not missing, "add to tests/data/public_surface.txt:\n" + "\n".join(missing)


def test_a_policy_needs_only_act():
    class RepairsWhenBroken(fg.Policy):
        def act(self, observations, t):
            return 1 - observations[:, 0]

    model = pump()
    policy = RepairsWhenBroken(model)
    assert (policy([0, 2]), policy([[1, 0], [0, 0]]).tolist(), policy.predict([1, 1])[0]) == (1, [0, 1], 0)
    by_hand = fg.evaluate(lambda observation: 1 - observation[0], model, 5, max_steps=30)
    assert fg.evaluate(policy, model, 5, max_steps=30).returns == pytest.approx(by_hand.returns)
    with pytest.raises(fg.InputError, match="out of range"):
        policy([2, 0])
    with pytest.raises(NotImplementedError, match="must implement act"):
        fg.Policy(model)([0, 0])


def test_help_and_import_star_need_no_extras():
    program = f"""
import pydoc, sys
sys.modules.update(dict.fromkeys({EXTRAS}))  # importing any of them now fails
import factored_gym
from factored_gym import *
from factored_gym.agents import *
from factored_gym.envs import *
from factored_gym.planners import *
text = pydoc.render_doc(factored_gym, renderer=pydoc.plaintext)
assert "class RDDLAgent" in text and "evaluate(" in text
try:
    RDDLAgent(None)
except MissingExtraError as error:
    print(error)
"""
    done = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "rddl" in done.stdout

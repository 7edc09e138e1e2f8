"""The public API: its examples run, it is documented, and nothing that was released goes missing."""

import doctest
import functools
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


def members_of(kind):
    """The methods and properties that users see: those that this package defines, unless they are "Internal:"."""
    members = {}
    for base in reversed(kind.__mro__):
        if base.__module__.startswith("factored_gym."):
            members |= {name: member for name, member in vars(base).items() if not name.startswith("_")}
    kinds = property, functools.cached_property, classmethod, staticmethod
    return {
        name: getattr(kind, name)
        for name, member in members.items()
        if (inspect.isfunction(member) or isinstance(member, kinds))
        and not (inspect.getdoc(getattr(kind, name)) or "").startswith("Internal:")
    }


def section(text, title):
    found = re.search(rf"^{title}:\n((?:(?: .*)?(?:\n|$))*)", text, re.MULTILINE)
    return found[1] if found else ""


def names_in(text, title):
    entries = re.findall(r"^    (\*{0,2}\w+(?:, \w+)*):", section(text, title), re.MULTILINE)
    return [name.strip("* ") for entry in entries for name in entry.split(",")]


def gaps_in_docstring(thing, inherited=""):
    """What it lacks. Errors are looked for in the function's own body: a `raise`, or a check of an argument."""
    is_class = inspect.isclass(thing)
    text = inspect.cleandoc(vars(thing).get("__doc__") or "") if is_class else inspect.getdoc(thing)
    if not text or (is_class and text.startswith(f"{thing.__name__}(")):  # a dataclass makes one up
        return ["a docstring"]
    text += f"\n{inherited}"
    function = thing.__init__ if is_class else getattr(thing, "__func__", thing)
    if not inspect.isfunction(function) or not function.__module__.startswith("factored_gym."):
        return []
    signature, described = inspect.signature(function), names_in(text, "Args") + names_in(text, "Attributes")
    is_written = not function.__code__.co_filename.startswith("<")  # unlike a dataclass's constructor
    body = inspect.getsource(function).split('"""')[-1] if is_written else ""
    arguments = [name for name in signature.parameters if name not in ("self", "cls") and not name.startswith("_")]
    gaps = [f"argument {name}" for name in arguments if name not in described]
    if not is_class and signature.return_annotation is not None and not section(text, "(?:Returns|Yields)"):
        gaps.append("Returns")
    if re.search(r"\braise (?!NotImplemented)|\bcheck_(integer|number|choice)\(", body) and "Raises:" not in text:
        gaps.append("Raises")
    return gaps


def test_the_check_of_docstrings_finds_what_is_missing():
    def halve(number: int, exactly: bool) -> int:
        """Divide by two.

        Args:
            number: Any.
        """
        if exactly and number % 2:
            raise ValueError
        return number // 2

    halve.__module__ = "factored_gym.example"
    assert gaps_in_docstring(halve) == ["argument exactly", "Returns", "Raises"]
    assert gaps_in_docstring(type("Bare", (), {})) == ["a docstring"]


def test_every_public_name_and_member_is_documented():
    found = {}
    for name, thing in PUBLIC.items():
        if inspect.isclass(thing) or inspect.isroutine(thing):
            found[name] = gaps_in_docstring(thing)
        for member, function in members_of(thing).items() if inspect.isclass(thing) else ():
            # An override need not repeat the sections of the method that it implements.
            bases = [base for base in thing.__mro__[1:] if base.__module__.startswith("factored_gym.")]
            inherited = "\n".join(inspect.getdoc(vars(base)[member]) or "" for base in bases if member in vars(base))
            found[f"{name}.{member}"] = gaps_in_docstring(function, inherited)
    gaps = [f"{name} lacks {', '.join(gaps)}" for name, gaps in found.items() if gaps]
    assert not gaps, "\n".join(gaps)


@pytest.fixture(scope="module")
def real_objects():
    """One object of each class whose attributes are set when it is made."""
    model = fg.envs.sysadmin_model(3)
    plan = planners.FVI(seed=0, rounds=2, basis="singles").plan(model)
    certificate = fg.certify(plan, model, episodes=20)
    explanation, rules = plan.explain([0, 1, 0]), plan.rules(2, episodes=2)
    objects = [
        model,
        fg.FactoredEnv(model),
        fg.FactoredVectorEnv(model, 2),
        fg.Policy(model),
        plan,
        plan.rounds[0],
        plan.diagnosis,
        plan.basis,
        explanation,
        explanation.alternatives[0],
        explanation.alternatives[0].parts[0],
        rules,
        rules.rules[0],
        certificate,
        certificate.evaluation,
        certificate.evaluation.discounted,
        planners.Exact().evaluate(plan, model),
        planners.to_arrays(model),
        planners.theory.bellman_error(plan),
        fg.load_comparison(DATA / "comparison_v1"),
        fg.RulePolicy(model, lambda state: "wait"),
        fg.load_plan(DATA / "plan_v3_requirement.npz").requirements[0],
        swept := fg.sweep(fg.envs.sysadmin_model, {"n_machines": [2]}, episodes=2),
        swept.outcomes[0],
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

"""Runs the examples of the README and the docs.

A block after `<!-- slow -->` is only parsed. One after `<!-- printed -->` is what the block before it prints.
"""

import json
import re
import shlex

import gymnasium as gym
import pytest

import factored_gym as fg
from factored_gym.agents.sb3 import DEFAULTS
from factored_gym.cli import main
from factored_gym.cli.parser import _EXAMPLES, build_parser
from factored_gym.registration import TASKS
from tests.examples import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def wording_of(output):
    """Without the numbers, whose last digits differ between machines."""
    return re.sub(r"[-+]?\d[\d.,]*(e[-+]\d+)?", "#", output).split()


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_examples_run_and_links_lead_somewhere(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, names, registered = page.read_text("utf-8"), {}, set(gym.registry)
    for mark, language, code in re.findall(r"(?:<!-- (\w+) -->\n)?```(\w+)\n(.*?)```", text, re.DOTALL):
        printed, slow = capsys.readouterr().out, mark == "slow"
        if mark == "printed":
            assert wording_of(printed) == wording_of(code), "run scripts/illustrate.py, and reread the page"
        elif language == "python":
            exec(compile(code, str(page), "exec"), names)
        elif language == "json":
            (tmp_path / "example.json").write_text(code)
            fg.load_model("example.json")
        elif language == "sh":
            for program, *arguments in (shlex.split(line, comments=True) for line in code.splitlines()):
                if program in ("factored-gym", "scripts/run"):
                    assert build_parser().parse_args(arguments) if slow else main(arguments) == 0
    for env_id in set(gym.registry) - registered:
        del gym.registry[env_id]
    for target in re.findall(r"\]\(([^)#]+)", text):
        assert (page.parent / target).exists(), target
    assert "-->\n<!-- end -->" not in text, "a table of measurements is empty"


def test_the_helps_examples_parse():
    for command, lines in _EXAMPLES.items():
        assert {build_parser().parse_args(shlex.split(line)).command for line in lines} == {command}


def test_the_documented_rl_settings_are_the_real_ones():
    rows = re.findall(
        r"\| `(ppo|maskable_ppo|a2c|dqn)` \| `(.*)` \|", (ROOT / "docs" / "comparison.md").read_text("utf-8")
    )
    assert {name: eval(f"dict(n_envs=10, {settings})") for name, settings in rows} == DEFAULTS


def test_the_notebook_has_the_code_of_its_tutorial():
    (notebook,) = (ROOT / "docs").rglob("*.ipynb")
    cells = json.loads(notebook.read_text("utf-8"))["cells"]
    blocks = re.findall(r"```python\n(.*?)\n```", notebook.with_suffix(".md").read_text("utf-8"), re.DOTALL)
    assert ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"] == blocks


def test_the_gallery_has_every_task():
    assert set(re.findall(r"^## (\S+-v\d+)$", (ROOT / "docs" / "gallery.md").read_text("utf-8"), re.MULTILINE)) == set(
        TASKS
    )

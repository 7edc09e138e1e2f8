"""MkDocs hooks. A page of the API reference names folders, and gets every public name that is defined in them."""

import importlib
import inspect
import json
import re
import shutil
from collections.abc import Iterator
from functools import cache, cached_property
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parent.parent
PACKAGES = {
    "factored_gym": "fg",
    "factored_gym.planners": "fg.planners",
    "factored_gym.planners.projections": "fg.planners.projections",
    "factored_gym.planners.theory": "fg.planners.theory",
    "factored_gym.envs": "fg.envs",
    "factored_gym.agents": "fg.agents",
}
MARKER = re.compile(r"<!-- api: (.*?) -->")
OPTIMAL = re.compile(r"\b([VQvw])\*(?![\w*])")  # as in V*: MkDocs would take two such stars for emphasis


def on_startup(**_: Any) -> None:
    """mkdocstrings reads source files, and not setuptools' package-dir, so it gets a tree like the wheel's."""
    tree = ROOT / "build" / "site_source" / "factored_gym"
    shutil.rmtree(tree, ignore_errors=True)
    for folder, place in (("factored_gym", tree), ("planners", tree / "planners"), ("envs", tree / "envs")):
        shutil.copytree(ROOT / folder, place, ignore=shutil.ignore_patterns("__pycache__"))
    for path in tree.rglob("*.py"):  # only under the plural does it show an example as code
        text = path.read_text("utf-8").replace(" Example:\n", " Examples:\n")
        path.write_text(OPTIMAL.sub(r"\1∗", text), "utf-8")
    for module in {inspect.getmodule(thing) for thing in public_names()}:
        if module is not None and (path := tree.parent / f"{module.__name__.replace('.', '/')}.py").exists():
            path.write_text(with_plain_defaults(path.read_text("utf-8"), vars(module)), "utf-8")


def with_plain_defaults(source: str, names: dict[str, Any]) -> str:
    """A default that is a named number is shown as the number."""

    def spelled(default: re.Match[str]) -> str:
        value = names.get(default[2])
        return f"{default[1]}{value!r}" if isinstance(value, int | float) else default[0]

    return re.sub(r"(: (?:int|float) = )([A-Z_]+)\b", spelled, source)


def on_page_markdown(markdown: str, **_: Any) -> str:
    """Other comments only mark places for scripts and tests, and one beside a table would become a row of it."""
    # The line before a marker is for those who read the plain page.
    markdown = re.sub(rf".*\n\n{MARKER.pattern}", lambda marker: "\n".join(entries(marker[1])), markdown)
    markdown = re.sub(r"^ {2,3}- ", "    - ", markdown, flags=re.MULTILINE)  # MkDocs nests a list only by four spaces
    return re.sub(r"^<!--.*-->$", "", OPTIMAL.sub(r"\1∗", markdown), flags=re.MULTILINE)


def entries(marker: str) -> Iterator[str]:
    """A directive for each name on the page with this marker."""
    for thing, title in sorted(public_names().items(), key=lambda item: item[0].__name__.lower()):
        if marker_of(thing.__module__) == marker:
            options = {"heading": title, "toc_label": thing.__name__, "members": members_of(thing), "heading_level": 2}
            yield f"::: {thing.__module__}.{thing.__name__}\n    options: {json.dumps(options)}\n"


@cache
def public_names() -> dict[Any, str]:
    """Each class and function, with the shortest way to write it."""
    titles: dict[Any, str] = {}
    for package, prefix in PACKAGES.items():
        module = importlib.import_module(package)
        for name in module.__all__:
            if inspect.isclass(thing := getattr(module, name)) or inspect.isfunction(thing):
                titles.setdefault(thing, f"{prefix}.{name}")
    return titles


@cache
def marker_of(module: str) -> str:
    """The one that names the module most exactly. A public name that no page would show is an error."""
    markers = [
        marker for page in (ROOT / "docs" / "api").glob("*.md") for marker in MARKER.findall(page.read_text("utf-8"))
    ]
    found = [
        (len(part), marker)
        for marker in markers
        for part in marker.split()
        if f"{module}.".startswith(f"factored_gym.{part}.")
    ]
    if not found:
        raise LookupError(f"no page in docs/api covers {module}")
    return max(found)[1]


def members_of(thing: Any) -> list[str]:
    """The methods and properties that this package defines, unless their docstring begins with "Internal:"."""
    bases = [base for base in getattr(thing, "__mro__", ()) if base.__module__.startswith("factored_gym.")]
    members = {name: member for base in reversed(bases) for name, member in vars(base).items()}
    return [
        name
        for name, member in members.items()
        if (inspect.isfunction(member) or isinstance(member, property | cached_property | classmethod | staticmethod))
        and (not name.startswith("_") or (name == "__call__" and member.__doc__))
        and not (member.__doc__ or "").startswith("Internal:")
    ]

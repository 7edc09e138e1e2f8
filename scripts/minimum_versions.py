"""Prints constraints for pip that pin what users install to the minimum versions in pyproject.toml."""

import re
import tomllib
from pathlib import Path

FOR_DEVELOPERS = ("dev", "docs")


def minimum_versions(pyproject: Path) -> dict[str, str]:
    project = tomllib.loads(pyproject.read_text(encoding="utf-8"))["project"]
    groups = project["optional-dependencies"]
    extras = [requirement for name in groups if name not in FOR_DEVELOPERS for requirement in groups[name]]
    versions = {}
    for requirement in project["dependencies"] + extras:
        found = re.match(r"([\w.-]+).*?>=\s*([\d.]+)", requirement)
        if found is None:
            raise SystemExit(f"{pyproject}: {requirement!r} declares no minimum version")
        versions[found[1]] = found[2]
    return versions


if __name__ == "__main__":
    for name, version in minimum_versions(Path(__file__).parents[1] / "pyproject.toml").items():
        print(f"{name}=={version}")

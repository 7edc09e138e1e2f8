import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile

import pytest

from tests.examples import ROOT

SOURCES = ("factored_gym", "planners", "envs")


@pytest.fixture
def checkout(tmp_path):
    copy = tmp_path / "checkout"
    for folder in SOURCES:
        shutil.copytree(ROOT / folder, copy / folder, ignore=shutil.ignore_patterns("__pycache__"))
    for name in ("pyproject.toml", "README.md", "LICENSE"):
        shutil.copy(ROOT / name, copy)
    return copy


def call(*command, **options):
    done = subprocess.run(list(map(str, command)), capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("source", ["wheel", "git"])
def test_an_install_runs_the_main_job_beside_a_foreign_envs_package(tmp_path, checkout, source):
    pip = [sys.executable, "-m", "pip"]
    offline = ["--no-deps", "--no-build-isolation", "--no-index"]
    if source == "wheel":
        call(*pip, "wheel", *offline, "-w", tmp_path, checkout)
        requirement = next(tmp_path.glob("*.whl"))
        packed = {name for name in zipfile.ZipFile(requirement).namelist() if ".dist-info/" not in name}
        files = [
            path.relative_to(checkout).as_posix() for folder in SOURCES for path in (checkout / folder).rglob("*.*")
        ]
        assert packed == {name if name.startswith("factored_gym/") else f"factored_gym/{name}" for name in files}
    else:
        for command in (
            ["init"],
            ["add", "."],
            ["-c", "user.name=test", "-c", "user.email=test@example.org", "commit", "-m", "all"],
        ):
            call("git", *command, cwd=checkout)
        requirement = f"git+{checkout.as_uri()}"
    call(*pip, "install", *offline, "--target", tmp_path / "site", requirement)

    project = tmp_path / "project"
    for name in ("envs", "planners"):
        (project / name).mkdir(parents=True)
        (project / name / "__init__.py").write_text("raise SystemExit('the project\\'s own package was imported')")
    # -S skips the .pth file of the development install, so only the new install can be found.
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(tmp_path / "site"), sysconfig.get_path("purelib")])}
    job = ["-S", "-m", "factored_gym", "plan", "SysAdminRing-v0", "--set", "n_machines=6", "--episodes", "20"]
    for folder in (project, checkout):
        assert "converged" in call(sys.executable, *job, cwd=folder, env=environment)

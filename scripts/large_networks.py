"""Two sections of benchmark.py: shared weights beside the first release, which had none, and transferred plans."""

import json
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from measuring import DOCS, publish, table

import factored_gym as fg
from factored_gym.envs.sysadmin import SysAdminEnv
from factored_gym.planners import FVI, Plan
from factored_gym.support.arrays import Floats

PAGE = "performance.md"
FIRST_RELEASE = "2698cfb"
STEPS = 120  # of an episode. What follows counts for 0.2%
# It runs in a fresh process, from the folder of either release.
PLANNING = """
import json, sys
from pathlib import Path
import factored_gym as fg
from factored_gym.planners import FVI
assert Path(fg.__file__).resolve().is_relative_to(Path.cwd().resolve())
arguments, seed, path = json.load(sys.stdin)
FVI(rounds=1).plan(fg.envs.sysadmin_model(3))  # imports are not planning
plan = FVI(seed=seed).plan(fg.envs.sysadmin_model(**arguments))
print(int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) / 1024)
plan.save(path)
"""


def random_graph(n: int) -> list[list[int]]:
    """Three parents for each machine."""
    random = np.random.default_rng(0)
    return [[int(other + (other >= i)) for other in random.choice(n - 1, 3, replace=False)] for i in range(n)]


def planned(release: Path, arguments: dict[str, Any], seed: int) -> tuple[Plan, float]:
    """The plan, and the peak memory in MiB, which needs Linux."""
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "plan.npz")
        job = json.dumps([arguments, seed, path])
        peak = subprocess.check_output([sys.executable, "-c", PLANNING], input=job, cwd=release, text=True)
        return fg.load_plan(path), float(peak)


def leads(env: SysAdminEnv, plans: Sequence[Plan], n_episodes: int) -> list[Floats]:
    """Over the heuristic in each episode. The first plan's values are the control variate for all."""
    policies: list[Any] = [env.heuristic_policy(), *plans]
    base, *returns = (
        fg.evaluate(each, env, n_episodes, max_steps=STEPS, control=plans[0]).returns for each in policies
    )
    return [each - base for each in returns]


def large_networks(write: bool) -> None:
    networks: list[tuple[str, dict[str, Any], int, bool, int]] = [  # seeds, whether the peer can plan, episodes
        ("ring of 100", {"n_machines": 100}, 5, True, 2000),
        ("ring of 1,000", {"n_machines": 1000}, 1, True, 200),
        ("ring of 10,000", {"n_machines": 10_000}, 1, False, 60),
        ("grid of 50 × 50", {"n_machines": 2500, "topology": "grid"}, 1, False, 60),
        ("random graph of 2,000", {"topology": random_graph(2000)}, 1, False, 100),
    ]
    rows = []
    with tempfile.TemporaryDirectory() as peer:
        archive = subprocess.check_output(["git", "archive", FIRST_RELEASE], cwd=DOCS.parent)
        subprocess.run(["tar", "-x"], input=archive, cwd=peer, check=True)
        for name, arguments, n_seeds, has_peer, n_episodes in networks:
            releases = [DOCS.parent, Path(peer)][: 1 + has_peer]
            runs = [planned(release, arguments, seed) for seed in range(n_seeds) for release in releases]  # in turns
            found = leads(SysAdminEnv(**arguments), [plan for plan, _ in runs], n_episodes)
            cells: list[object] = [name]
            for own in (slice(k, None, len(releases)) for k in range(len(releases))):
                seconds, peak = np.median([(plan.seconds, peak) for plan, peak in runs[own]], axis=0)
                cells += [f"{seconds:.3g}", f"{peak:,.0f}", fg.Estimate.of(np.mean(found[own], axis=0))]
            rows.append(cells + ["not run", "", ""] * (not has_peer))
            print(*cells, runs[0][0].diagnosis.reasons, sep="  ", file=sys.stderr)
    header = ["SysAdmin", "Seconds", "Peak MiB", "Lead", "Separate weights: seconds", "Peak MiB", "Lead"]
    publish(PAGE, "shared", table(header, rows), write)


def transfer(write: bool) -> None:
    rows = []
    for topology, small, large in [("ring", 20, 1000), ("grid", 36, 900), ("ring", 10, 1000), ("grid", 9, 900)]:
        env = SysAdminEnv(n_machines=large, topology=topology)
        carried, fresh = FVI().plan(fg.envs.sysadmin_model(small, topology)).transfer(env), FVI().plan(env)
        theirs, ours = map(fg.Estimate.of, leads(env, [fresh, carried], 150))
        times = f"{carried.seconds:.1f}", f"{fresh.seconds:.1f}"
        warns = "no" if carried.diagnosis.trusted else "yes"
        rows.append(
            [f"{topology} of {small} to {large:,}", ours, theirs, f"{ours.mean / theirs.mean:.0%}", warns, *times]
        )
    header = ["SysAdmin", "Lead, carried", "Lead, fresh", "Share", "Warns", "Transfer (s)", "FVI (s)"]
    publish(PAGE, "transfer", table(header, rows), write)

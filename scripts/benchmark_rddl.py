"""The default FVI on competition instances, scored in pyRDDLGym's own simulator beside PROST."""

import contextlib
import csv
import io
import math
import os
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

from measuring import machine, publish, run_sections, table

import factored_gym as fg
from factored_gym.planners import FVI

EPISODES = 300  # Wildfire's returns have a heavy tail


def score(reference: dict[str, str]) -> tuple[list[str], str]:
    import pyRDDLGym

    problem = reference["domain"], reference["instance"]
    plan = FVI(progress=False).plan(fg.from_rddl(*problem))
    with contextlib.redirect_stderr(io.StringIO()):
        env = pyRDDLGym.make(*problem)
    agent, totals, deciding = fg.RDDLAgent(plan), [], 0.0
    for episode in range(EPISODES):
        state, total = env.reset(seed=episode)[0], 0.0
        agent.reset()
        for _ in range(env.horizon):
            started = time.perf_counter()
            action = agent.sample_action(state)
            deciding += time.perf_counter() - started
            state, reward, *_ = env.step(action)
            total += reward
        totals.append(total)
    ours, theirs = (
        fg.Estimate.of(totals),
        fg.Estimate(float(reference["mean"]), float(reference["stderr"]), int(reference["episodes"])),
    )
    margin = 2 * math.hypot(ours.stderr, theirs.stderr)
    verdict = "ahead" if ours.mean > theirs.mean + margin else "behind" if ours.mean < theirs.mean - margin else "level"
    times = f"{plan.seconds:.1f}", f"{1000 * deciding / (EPISODES * env.horizon):.2f}"
    row = [f"{problem[0].split('_MDP')[0]} {problem[1]}", str(ours), str(theirs), verdict, *times]
    print(*row, sep="  ", file=sys.stderr)
    return row, verdict


def scores(write: bool) -> None:
    os.environ["OMP_NUM_THREADS"] = "1"  # one core an instance, as PROST had
    with (Path(__file__).parent / "prost_scores.tsv").open() as file, ProcessPoolExecutor() as pool:
        rows, verdicts = zip(*pool.map(score, csv.DictReader(file, delimiter="\t")), strict=True)
    counts = ", ".join(f"{verdict} on {verdicts.count(verdict)}" for verdict in ("ahead", "level", "behind"))
    header = ["Instance", "FVI", "PROST", "FVI is", "Planning (s)", "Decision (ms)"]
    publish("importing.md", "scores", f"FVI is {counts}. {machine()}\n\n{table(header, rows)}", write)


def coverage(write: bool) -> None:
    from rddlrepository import RDDLRepoManager

    with (Path(__file__).parent / "prost_scores.tsv").open() as file:
        domains = list(dict.fromkeys(row["domain"] for row in csv.DictReader(file, delimiter="\t")))
    repository = RDDLRepoManager()
    others = [name for name in repository.list_problems() if name not in domains]

    def tried(problems: list[Any]) -> str:
        loaded, slowest = 0, 0.0
        for problem in problems:
            started = time.perf_counter()
            with contextlib.suppress(fg.ModelError, fg.MemoryLimitError):
                loaded += bool(fg.from_rddl(*problem))
            slowest = max(slowest, time.perf_counter() - started)
        return f"{loaded} of {len(problems)} load, and none takes over {math.ceil(slowest)} s"

    listed = tried([(name, own) for name in domains for own in repository.get_problem(name).list_instances()])
    rest = tried([(name, repository.get_problem(name).list_instances()[0]) for name in others])
    text = (
        f"Of all instances of the {len(domains)} domains below, {listed}.\n"
        f"Of the first instances of rddlrepository's other problems, {rest} to load or be refused."
    )
    publish("importing.md", "coverage", text, write)


if __name__ == "__main__":
    run_sections(__doc__, {"coverage": coverage, "scores": scores})

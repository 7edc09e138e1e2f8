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

import pyRDDLGym
from measuring import machine, publish, run_sections, table

import factored_gym as fg
from factored_gym.planners import FVI

EPISODES = 300  # Wildfire's returns have a heavy tail
LEVEL_WITHIN = 2  # combined standard errors


def prost_scores() -> list[dict[str, str]]:
    with (Path(__file__).parent / "prost_scores.tsv").open(encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def score(reference: dict[str, str]) -> tuple[list[str], str]:
    """One instance's row of the table, and the verdict."""
    problem = reference["domain"], reference["instance"]
    plan = FVI(progress=False).plan(fg.from_rddl(*problem))
    with contextlib.redirect_stderr(io.StringIO()):
        env = pyRDDLGym.make(*problem)
    agent = fg.RDDLAgent(plan)
    totals, deciding = [], 0.0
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
    ours = fg.Estimate.of(totals)
    theirs = fg.Estimate(float(reference["mean"]), float(reference["stderr"]), int(reference["episodes"]))
    margin = LEVEL_WITHIN * math.hypot(ours.stderr, theirs.stderr)
    verdict = "ahead" if ours.mean > theirs.mean + margin else "behind" if ours.mean < theirs.mean - margin else "level"
    times = f"{plan.seconds:.1f}", f"{1000 * deciding / (EPISODES * env.horizon):.2f}"
    row = [f"{problem[0].split('_MDP')[0]} {problem[1]}", str(ours), str(theirs), verdict, *times]
    print(*row, sep="  ", file=sys.stderr)
    return row, verdict


def scores(write: bool) -> None:
    os.environ["OMP_NUM_THREADS"] = "1"  # one core an instance, as PROST had
    with ProcessPoolExecutor() as pool:
        rows, verdicts = zip(*pool.map(score, prost_scores()), strict=True)
    counts = ", ".join(f"{verdict} on {verdicts.count(verdict)}" for verdict in ("ahead", "level", "behind"))
    header = ["Instance", "FVI", "PROST", "FVI is", "Planning (s)", "Decision (ms)"]
    publish("competition.md", "scores", f"FVI is {counts}. {machine()}\n\n{table(header, rows)}", write)


if __name__ == "__main__":
    run_sections(__doc__, {"scores": scores})

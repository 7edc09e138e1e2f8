"""The 2018 planning competition: how its instances load, and how FVI plays them in pyRDDLGym's own simulator.

Each result is added to a file beside this script as soon as it is there, and a later run does only what is missing.
Delete rows, or the file, to measure again.
"""

import contextlib
import io
import math
import os
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pyRDDLGym
import rddlrepository
from measuring import in_fresh_process, kept_row, machine, publish, run_sections, table

import factored_gym as fg
from factored_gym.planners import FVI

DOMAINS = [
    "AcademicAdvising",
    "ChromaticDice",
    "CooperativeRecon",
    "EarthObservation",
    "Manufacturer",
    "PushYourLuck",
    "RedFinnedBlueEye",
    "WildlifePreserve",
]
INSTANCES, SCORED = range(1, 21), (1, 5, 10, 15, 20)
TIME_LIMIT = 60  # seconds
EPISODES, BASELINE_EPISODES = 30, 100
LEVEL_WITHIN = 2  # combined standard errors
COLUMNS = [*(f"{k}_{part}" for k in ("nothing", "random", "fvi") for part in ("mean", "stderr")), "warns", "seconds"]

Row = dict[str, Any]


class DoNothing(fg.Policy):
    """The defaults. Where they are illegal, the env takes the first or the nearest legal action."""

    def act(self, observations: Any, t: int) -> Any:
        return np.zeros((len(observations), *self.model.spaces.action_shape), dtype=int)


def files(domain: str, instance: int) -> tuple[str, str]:
    folder = Path(rddlrepository.__file__).parent / "archive/competitions/IPPC2018" / domain
    folder /= f"p{instance}" if domain == "WildlifePreserve" else ""
    return str(folder / "domain.rddl"), str(folder / f"instance{instance}.rddl")


def resumed(name: str, keys: Sequence[Row], measure: Callable[..., Row]) -> list[Row]:
    """A row for each key. A missing one is measured on one core, in a process of its own."""
    os.environ["OMP_NUM_THREADS"] = "1"

    def measured(key: Row) -> Row:
        result, peak = in_fresh_process(measure, *key.values())
        return {**result, "peak_mib": round(peak)}

    return [kept_row(name, key, partial(measured, key)) for key in keys]


def load_all(domain: str) -> Row:
    seconds, n_joint, n_variables = [], 0, 0
    for instance in INSTANCES:
        started = time.process_time()
        model = fg.from_rddl(*files(domain, instance))
        seconds.append(time.process_time() - started)
        n_joint, n_variables = n_joint + model.spaces.is_joint, max(n_variables, model.n_variables)
    return {"loaded": len(seconds), "joint": n_joint, "variables": n_variables, "seconds": f"{max(seconds):.0f}"}


def loading(write: bool) -> None:
    rows = resumed("rddl_2018_loading.tsv", [{"domain": domain} for domain in DOMAINS], load_all)
    header = ["Domain", "Loaded, of 20", "With action variables", "Most variables", "Slowest (CPU s)", "Peak (MiB)"]
    publish("importing.md", "loading", f"{machine()}\n\n{table(header, [list(row.values()) for row in rows])}", write)


def score(domain: str, instance: int) -> Row:
    model, started = fg.from_rddl(*files(domain, instance)), time.perf_counter()
    with warnings.catch_warnings(), contextlib.redirect_stderr(io.StringIO()):
        warnings.simplefilter("ignore")
        try:
            plan = FVI(time_limit=TIME_LIMIT, progress=False).plan(model)
        except (fg.MemoryLimitError, fg.PlanningError):
            return dict.fromkeys(COLUMNS, "failed")
        seconds = time.perf_counter() - started
        policies = {"nothing": DoNothing(model), "random": fg.RandomPolicy(model, 0)}
        results: Row = {name: fg.evaluate(k, model, BASELINE_EPISODES, seed=0) for name, k in policies.items()}
        env = pyRDDLGym.make(*files(domain, instance), enforce_action_constraints=True)  # an illegal action raises
    agent, totals = fg.RDDLAgent(plan), []
    for episode in range(EPISODES):
        state, total = env.reset(seed=episode)[0], 0.0
        agent.reset()
        for _ in range(env.horizon):
            state, reward, *_ = env.step(agent.sample_action(state))
            total += reward
        totals.append(total)
    results["fvi"] = fg.Estimate.of(totals)
    figures = [f"{figure:.6g}" for result in results.values() for figure in (result.mean, result.stderr)]
    return dict(zip(COLUMNS, [*figures, "no" if plan.diagnosis.trusted else "yes", f"{seconds:.0f}"], strict=True))


def scores(write: bool) -> None:
    keys = [{"domain": domain, "instance": instance} for domain in DOMAINS for instance in SCORED]
    lines, verdicts = [], []
    for row in resumed("rddl_2018_scores.tsv", keys, score):
        name = f"{row['domain']} {row['instance']}"
        if row["warns"] == "failed":
            verdicts.append("without a plan")
            lines.append([name, "", "", "", verdicts[-1], "raises", ""])
            continue
        ours, nothing, random = (
            fg.Estimate(float(row[f"{player}_mean"]), float(row[f"{player}_stderr"]), n)
            for player, n in [("fvi", EPISODES), ("nothing", BASELINE_EPISODES), ("random", BASELINE_EPISODES)]
        )
        best = max(nothing, random, key=lambda estimate: estimate.mean)
        gap, margin = ours.mean - best.mean, LEVEL_WITHIN * math.hypot(ours.stderr, best.stderr)
        verdicts.append("better" if gap > margin else "worse" if gap < -margin else "level")
        lines.append([name, str(ours), str(nothing), str(random), verdicts[-1], row["warns"], row["seconds"]])
    counts = ", ".join(f"{verdict} on {verdicts.count(verdict)}" for verdict in sorted(set(verdicts)))
    header = ["Instance", "FVI", "Doing nothing", "At random", "FVI is", "Plan warns", "Planning (s)"]
    publish("competition.md", "2018", f"FVI is {counts}. {machine()}\n\n{table(header, lines)}", write)


if __name__ == "__main__":
    run_sections(__doc__, {"loading": loading, "scores": scores})

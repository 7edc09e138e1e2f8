"""The comparison of planners and learners that the docs report. Runs are kept in results/, and resumed."""

import os
from typing import Any

import gymnasium as gym
from measuring import machine, picture_path, publish, run_sections, table

import factored_gym as fg
from factored_gym.comparison.summary import format_interval
from factored_gym.plotting.figures import plots

LEARNERS = ["rmax", "ppo", "dqn", "a2c", "qlearning"]
AGENTS = ["fvi", "alp", *LEARNERS, "heuristic", "random"]
TASKS: dict[str, tuple[str, dict[str, Any]]] = {
    "Ring of 10": ("SysAdminRing-v0", {"n_machines": 10}),
    "Ring of 30": ("SysAdminRing-v0", {"n_machines": 30}),
    "Highway": ("Highway-v0", {}),
}


def run(task: str) -> fg.Comparison:
    name, arguments = TASKS[task]
    folder = f"results/{task.lower().replace(' of ', '')}"
    result = fg.compare(gym.make(f"factored_gym/{name}", **arguments), AGENTS, out=folder, jobs=os.cpu_count() or 1)
    print(f"{task}\n{result}\n", flush=True)
    return result


def cells(result: fg.Comparison, learner: str) -> list[str]:
    """Its return less FVI's, and its seconds."""
    row = next(row for row in result.summary() if row["agent"] == learner)
    interval = format_interval(row["difference_low"], row["difference_high"])
    return [f"{row['difference']:+.2f} {interval}", f"{row['seconds']:.0f}"]


def comparison(write: bool) -> None:
    results = [run(task) for task in TASKS]
    for against, name in [("steps", "comparison.png"), ("seconds", "comparison_time.png")]:
        plots.plot_charts([result.chart(against) for result in results], picture_path(name, write))
    header = ["Learner", *(title for task in TASKS for title in (task, "seconds"))]
    rows = [[f"`{learner}`", *(cell for result in results for cell in cells(result, learner))] for learner in LEARNERS]
    publish("comparison.md", "results", f"{machine()}\n\n{table(header, rows)}", write)


if __name__ == "__main__":
    run_sections(__doc__, {"comparison": comparison})

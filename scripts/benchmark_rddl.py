"""FVI with look-ahead on the 120 instances of the planning competitions of 2011 and 2014, beside PROST.

Each finished instance adds a row to a file, and instances that are in it are skipped: run it again to resume.
"""

import argparse
import csv
import math
import os
import sys
import time
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor, as_completed
from multiprocessing import get_context
from pathlib import Path
from statistics import median

from measuring import machine, publish, table

import factored_gym as fg
from factored_gym.planners import FVI, Exact
from factored_gym.planners.exact import solve_within
from factored_gym.planners.sampling.reachable import few_reachable_states

PROST = Path(__file__).parent / "prost_published.tsv"
KEPT_ROWS = Path(__file__).parent / "competition_scores.tsv"
COLUMNS = "domain instance mean stderr episodes optimum warnings planning_seconds playing_seconds".split()  # noqa: SIM905
PLANNER = FVI(seed=0, progress=False)
EPISODES = 200  # Wildfire's returns have a heavy tail
LEVEL_WITHIN = 2  # combined standard errors
OPTIMAL_WITHIN = 0.002  # of the optimum, for the mean less LEVEL_WITHIN standard errors
FEW_STATES, SEARCH_BYTES = 128, 3e7  # with so few that can be reached, a policy is evaluated exactly
EXACT_WORK = 15  # about seconds, for finding the optimum

Key = tuple[str, int]
Row = dict[str, str]


def read_rows(path: Path) -> dict[Key, Row]:
    """Of two rows for one instance, the later counts. One that was cut short does not."""
    if not path.exists():
        return {}
    with path.open(encoding="utf-8", newline="") as file:
        rows = [row for row in csv.DictReader(file, delimiter="\t") if None not in (*row, *row.values())]
    return {(row["domain"], int(row["instance"])): row for row in rows if row["instance"].isdigit()}


def add_row(path: Path, row: Row) -> None:
    """In one write, so that several runs can share the file."""
    earlier = path.read_text("utf-8") if path.exists() else ""
    opening = "\t".join(COLUMNS) + "\n" if not earlier else "\n" * (not earlier.endswith("\n"))
    with path.open("a", encoding="utf-8") as file:
        file.write(opening + "\t".join(row[column] for column in COLUMNS) + "\n")


def short(domain: str) -> str:
    return domain.split("_MDP")[0]


def score(key: Key) -> Row:
    """Plan and play one instance."""
    model = fg.from_rddl(key[0], str(key[1]))
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        started = time.process_time()  # it has one core, so other jobs do not count
        plan = PLANNER.plan(model)
        planning = time.process_time() - started
    warned = ",".join(sorted({warning.category.__name__ for warning in issued}))
    best = plan if plan.guarantee == "optimal" else solve_within(model, EXACT_WORK)
    started = time.process_time()
    if few_reachable_states(model, FEW_STATES, SEARCH_BYTES) is not None:
        result = fg.Estimate(Exact(reachable=True).evaluate(plan.lookahead_policy(), model).start_value, 0, EPISODES)
    else:
        result = fg.evaluate(plan.lookahead_policy(), model, EPISODES, control=best or plan, progress=False).discounted
    optimum = "" if best is None else f"{best.start_value:.6g}"
    figures = f"{result.mean:.6g}", f"{result.stderr:.3g}", EPISODES, optimum, warned
    seconds = f"{planning:.1f}", f"{time.process_time() - started:.1f}"
    return dict(zip(COLUMNS, map(str, (*key, *figures, *seconds)), strict=True))


def is_optimal(row: Row) -> bool:
    if not row["optimum"]:
        return False
    optimum, least = float(row["optimum"]), float(row["mean"]) - LEVEL_WITHIN * float(row["stderr"])
    return optimum - least <= OPTIMAL_WITHIN * abs(optimum)


def verdict(row: Row, prost: Row) -> str:
    lead = float(row["mean"]) - float(prost["mean"])
    margin = LEVEL_WITHIN * math.hypot(float(row["stderr"]), float(prost["stderr"]))
    return "ahead" if lead > margin else "behind" if lead < -margin else "level"


def estimate(row: Row) -> str:
    return str(fg.Estimate(float(row["mean"]), float(row["stderr"]), EPISODES))


def summary(rows: dict[Key, Row], prost: dict[Key, Row]) -> str:
    """A row for each domain, and then the instances on which FVI is behind."""
    verdicts = {key: verdict(rows[key], prost[key]) for key in prost if key in rows}

    def line(name: str, keys: list[Key]) -> list[object]:
        counts, seconds = Counter(verdicts[key] for key in keys), [float(rows[key]["planning_seconds"]) for key in keys]
        optimal = f"{sum(is_optimal(rows[key]) for key in keys)} of {sum(bool(rows[key]['optimum']) for key in keys)}"
        return [name, counts["ahead"], counts["level"], counts["behind"], optimal, median(seconds), max(seconds)]

    domains = dict.fromkeys(domain for domain, _ in verdicts)
    lines = [line(short(domain), [key for key in verdicts if key[0] == domain]) for domain in domains]
    lines = [[*cells[:-2], f"{cells[-2]:.1f}", cells[-1]] for cells in [*lines, line("All", list(verdicts))]]
    header = ["Domain", "Ahead", "Level", "Behind", "Optimal", "Median planning (s)", "Longest (s)"]
    n_lost = sum(verdicts[key] == "behind" and not is_optimal(rows[key]) for key in verdicts)
    headline = f"FVI is behind, and not optimal, on {n_lost} of {len(verdicts)} instances. {machine()}"
    parts = [headline, table(header, lines)]
    behind = [
        [f"{short(key[0])} {key[1]}", estimate(rows[key]), estimate(prost[key]), optimum_cell(rows[key])]
        for key in verdicts
        if verdicts[key] == "behind"
    ]
    return "\n\n".join([*parts, table(["Behind on", "FVI", "PROST", "Optimum"], behind)] if behind else parts)


def optimum_cell(row: Row) -> str:
    return (row["optimum"] or "unknown") + ", which FVI reaches" * is_optimal(row)


def parse(prost: dict[Key, Row]) -> tuple[argparse.Namespace, list[Key]]:
    """The options, and the instances that they select."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("instances", nargs="*", help="such as Wildfire or GameOfLife:4; all by default")
    parser.add_argument("--shard", default="1/1", metavar="K/N", help="only every Nth of them, from the Kth")
    parser.add_argument("--jobs", type=int, default=1, help="processes, each on one core (default: 1)")
    parser.add_argument("--rows", type=Path, default=Path("results/competition.tsv"), help="default: %(default)s")
    parser.add_argument("--again", action="store_true", help="also run the instances that have a row")
    parser.add_argument("--write", action="store_true", help=f"put all rows in {KEPT_ROWS.name}, and update the docs")
    options = parser.parse_args()
    names = {key: {short(key[0]).lower(), f"{short(key[0]).lower()}:{key[1]}"} for key in prost}
    wanted = {name.lower() for name in options.instances}
    if strangers := wanted.difference(*names.values()):
        parser.error(f"no instance {strangers.pop()!r}; the domains are {', '.join({short(d): 0 for d, _ in prost})}")
    first, _, step = options.shard.partition("/")
    if not (first.isdigit() and step.isdigit() and 1 <= int(first) <= int(step)) or options.jobs < 1:
        parser.error("expected --shard K/N with K from 1 to N, and --jobs of at least 1")
    return options, [key for key in prost if not wanted or wanted & names[key]][int(first) - 1 :: int(step)]


def main() -> int:
    prost, n_failed = read_rows(PROST), 0
    options, keys = parse(prost)
    options.rows.parent.mkdir(parents=True, exist_ok=True)
    done = {} if options.again else read_rows(options.rows)
    os.environ["OMP_NUM_THREADS"] = "1"
    pool = ProcessPoolExecutor(options.jobs, get_context("spawn"), max_tasks_per_child=1)  # gives memory back
    try:
        runs = {pool.submit(score, key): key for key in keys if key not in done}
        for run in as_completed(runs):
            key = runs[run]
            if error := run.exception():
                n_failed, outcome = n_failed + 1, f"failed: {error!r}"
            else:
                add_row(options.rows, row := run.result())
                outcome = f"{estimate(row)}, PROST {estimate(prost[key])}, optimum {optimum_cell(row)}"
                outcome += f": {verdict(row, prost[key])}"
            print(f"{short(key[0])} {key[1]}: {outcome}", file=sys.stderr, flush=True)
    finally:
        pool.shutdown(cancel_futures=True)
    if rows := read_rows(options.rows):
        publish("competition.md", "scores", summary(rows, prost), options.write)
        if options.write:
            KEPT_ROWS.unlink(missing_ok=True)
            for key in filter(rows.__contains__, prost):
                add_row(KEPT_ROWS, rows[key])
    return 1 if n_failed else 0


if __name__ == "__main__":
    sys.exit(main())

"""How often the diagnosis warns of plans whose true worth `Exact` knows. Run it again to resume."""

import argparse
import json
import warnings
from pathlib import Path
from typing import Any

import numpy as np
from measuring import publish, table
from textbook_models import FAMILIES

import factored_gym as fg
from factored_gym.planners import FVI, Exact

N_SEEDS = 17
FEW_FEATURES = 60  # for every other seed: with its default budget the planner is too seldom wrong to test the warnings
BANDS = {"Below 90%": (-np.inf, 0.9), "90% to 99%": (0.9, 0.99), "Above 99%": (0.99, np.inf)}


def judge(family: str, seed: int) -> dict[str, Any]:
    """How far the plan gets from random to optimal, and its diagnosis."""
    model, exact = FAMILIES[family](np.random.default_rng([seed, len(family)])), Exact(progress=False)
    planner = FVI(seed=seed, exact=False, progress=False, max_features=FEW_FEATURES if seed % 2 else FVI.max_features)
    with warnings.catch_warnings(action="ignore", category=fg.PlanQualityWarning):
        plan = planner.plan(model)
    worst, earned = (exact.evaluate(policy, model).start_value for policy in (fg.RandomPolicy(model), plan))
    room = exact.plan(model).start_value - worst
    share = (earned - worst) / room if room > 1e-9 * model.network.reward_scale else 1.0
    return {"family": family, "seed": seed, "share": share, "reasons": plan.diagnosis.reasons}


def summary(rows: list[dict[str, Any]]) -> str:
    def cell(chosen: list[dict[str, Any]], low: float, high: float) -> str:
        warned = [bool(row["reasons"]) for row in chosen if low <= row["share"] < high]
        return f"{sum(warned)} of {len(warned)}"

    groups = {
        "Default budget": [row for row in rows if not row["seed"] % 2],
        f"`max_features={FEW_FEATURES}`": [row for row in rows if row["seed"] % 2],
    }
    lines = [[name, *(cell(chosen, *band) for band in BANDS.values())] for name, chosen in groups.items()]
    return table(["Plans that warn", *BANDS], lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=Path, default=Path("results/diagnosis.jsonl"), help="where to keep the results")
    parser.add_argument("--write", action="store_true", help="put the table into docs/diagnosis.md")
    options = parser.parse_args()
    options.rows.parent.mkdir(parents=True, exist_ok=True)
    options.rows.touch()
    rows = [json.loads(line) for line in options.rows.read_text().splitlines()]
    done = {(row["family"], row["seed"]) for row in rows}
    for key in ((family, seed) for seed in range(100, 100 + N_SEEDS) for family in FAMILIES):
        if key not in done:
            rows.append(judge(*key))
            with options.rows.open("a") as file:
                print(json.dumps(rows[-1]), file=file)
    publish("diagnosis.md", "warnings", summary(rows), options.write)


if __name__ == "__main__":
    main()

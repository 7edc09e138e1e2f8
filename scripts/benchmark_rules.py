"""The default plan beside each field's rule of thumb, after a minute of planning. See docs/rules_of_thumb.md.

A run takes over an hour, so each finished row is kept in rule_scores.tsv, and is not measured again while it is there.
"""

import math
import multiprocessing
import time
import warnings
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any

import cloudpickle
import field_problems as field
import numpy as np
from held_out_problems import HELD_OUT
from measuring import in_fresh_process, kept_row, publish, run_sections, table
from scipy import stats

import factored_gym as fg
from factored_gym.planners import FVI, Exact, Plan
from factored_gym.support.threads import single_threaded_blas

PAGE = "rules_of_thumb.md"
COLUMNS = "score score_stderr lead lead_stderr method warns seconds mebibytes decision_ms".split()  # noqa: SIM905
TIME_LIMIT = 60  # seconds
SEEDS = range(3)
EPISODES = {"maintenance": 160, "reservoirs": 400, "exploration": 1000}  # where the usual number leaves too much noise
USUAL_EPISODES = 48
LONG_RUN = {"max_steps": 12_000, "warm_up": 2_000}  # for queues, which take thousands of steps to fill
CLOSE = 0.5  # percent of Deep Controlled Learning's cost
DEMANDS = {"poisson": field.POISSON_DEMAND, "geometric": stats.geom(1 / 6, loc=-1)}

QUEUES = {"four_queues": field.four_queues, "reentrant_line": field.reentrant_line}
LOST_SALES = {
    f"lost_sales {demand} {penalty} {lead_time}": partial(field.lost_sales, lead_time, penalty, DEMANDS[demand])
    for demand, penalty, lead_time in field.DEEP_CONTROLLED_LEARNING_COSTS
}
PROBLEMS: dict[str, Callable[[], field.Problem]] = field.PROBLEMS | QUEUES | LOST_SALES | HELD_OUT

Row = dict[str, str]


def _planned(name: str, with_baseline: bool, seed: int) -> tuple[Any, bool, float]:
    """The plan without the rule's code, whether it warned, and the milliseconds of a decision."""
    problem = PROBLEMS[name]()
    with warnings.catch_warnings(record=True) as issued:
        warnings.simplefilter("always")
        planner = FVI(seed=seed, time_limit=TIME_LIMIT, baseline=problem.rule if with_baseline else None)
        plan = planner.plan(problem.model)
    env = fg.FactoredEnv(problem.model)
    observation, _ = env.reset(seed=0)
    seconds = []
    for t in range(40):
        started = time.perf_counter()
        action = plan.policy(observation, t)
        seconds.append(time.perf_counter() - started)
        observation, _, ended, cut, _ = env.step(action)
        if ended or cut:
            break
    return cloudpickle.dumps(plan), bool(issued), 1000 * float(np.median(seconds))


def _returns(name: str, pickled: bytes, seed: int) -> np.ndarray:
    """The plan's and the rule's, on half of the episodes. The plan's values take luck out of both."""
    problem = PROBLEMS[name]()
    plan: Plan = cloudpickle.loads(pickled)
    shape = LONG_RUN if name in QUEUES else problem.episodes
    n = EPISODES.get(name, USUAL_EPISODES) // 2
    policies: list[Any] = [plan] if name in LOST_SALES else [plan, problem.rule]
    with single_threaded_blas():
        return np.array([fg.evaluate(each, problem.model, n, seed, control=plan, **shape).returns for each in policies])


def row_of(name: str, with_baseline: bool = False, seed: int = 0) -> Row:
    """Plan and play, or read the row that was kept."""
    key = {"problem": name, "baseline": "yes" if with_baseline else "no", "seed": seed}
    return kept_row("rule_scores.tsv", key, partial(_measured, name, with_baseline, seed))


def _measured(name: str, with_baseline: bool, seed: int) -> Row:
    (pickled, warns, decision), peak = in_fresh_process(_planned, name, with_baseline, seed)
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        ours, *rule = np.hstack(list(pool.map(partial(_returns, name, pickled), [100 + seed, 200 + seed])))
    if name in LOST_SALES:
        _, demand, penalty, lead_time = name.split()
        rule = [np.array(-field.DEEP_CONTROLLED_LEARNING_COSTS[demand, int(penalty), int(lead_time)])]
    score = fg.Estimate.of(ours)
    lead = fg.Estimate.of(100 * (ours - rule[0]) / abs(rule[0].mean()))
    plan = cloudpickle.loads(pickled)
    method = plan.method + {None: "", np.inf: ", the rule"}.get(plan.fallback and plan.fallback.margin, ", departures")
    figures = f"{score.mean:.5g} {score.stderr:.2g} {lead.mean:.3f} {lead.stderr:.3f}".split()
    costs = f"{plan.seconds:.0f} {peak:.0f} {decision:.2f}".split()
    return dict(zip(COLUMNS, [*figures, method, "yes" if warns else "no", *costs], strict=True))


def _lead(rows: list[Row]) -> str:
    """The mean over the rows, with the standard error that their episodes leave."""
    mean = np.mean([float(row["lead"]) for row in rows])
    stderr = np.linalg.norm([float(row["lead_stderr"]) for row in rows]) / len(rows)
    return f"{mean:+.2f}% ± {stderr:.2f}"


def _most(rows: list[Row], column: str) -> str:
    return max((row[column] for row in rows), key=float)


def tuned_on(write: bool) -> None:
    rows = []
    for name in field.PROBLEMS:
        alone = [row_of(name, seed=seed) for seed in SEEDS]
        worst = min(float(row["lead"]) for row in alone)
        n_warned = sum(row["warns"] == "yes" for row in alone)
        decision = np.median([float(row["decision_ms"]) for row in alone])
        rows.append([name, _lead(alone), f"{worst:+.2f}%", n_warned, _most(alone, "mebibytes"), f"{decision:.1f}"])
    header = [
        "Problem",
        "Lead, mean of 3 seeds",
        "Worst seed",
        "Plans that warn",
        "MiB, first process",
        "Decision (ms)",
    ]
    publish(PAGE, "tuned on", table(header, rows), write)


def held_out(write: bool) -> None:
    rows = [row_of(name) for name in HELD_OUT]
    cells = [[row["problem"], _lead([row]), row["method"], row["warns"]] for row in rows]
    publish(PAGE, "held out", table(["Problem", "Lead", "`plan.method`", "Warns"], cells), write)


def with_baseline(write: bool) -> None:
    rows = [row_of(name, with_baseline=True) for name in field.PROBLEMS | QUEUES]
    cells = [[row["problem"], _lead([row]), row["method"]] for row in rows]
    publish(PAGE, "with baseline", table(["Problem", "Lead", "What it plays"], cells), write)


def queues(write: bool) -> None:
    rows = [row_of(name) for name in QUEUES]
    cells = [
        [row["problem"], f"{-float(row['score']):.2f} ± {row['score_stderr']}", _lead([row]), row["warns"]]
        for row in rows
    ]
    publish(PAGE, "queues", table(["Problem", "Mean number of jobs", "Lead", "Warns"], cells), write)


def tuning(write: bool) -> None:
    """`fg.tune` on each rule. It is not told the parameters that the rule comes with."""
    rows = []
    for name, make in field.PROBLEMS.items():
        problem = make()
        started = time.process_time()
        tuned = fg.tune(problem.rule, progress=False, **problem.episodes, **problem.grid)
        seconds = time.process_time() - started
        lead = problem.lead(tuned, 1000)
        n_settings = math.prod(map(len, problem.grid.values()))
        rows.append([name, f"{n_settings:,}", f"{seconds:.0f}", f"{lead.mean:+.2f}% ± {lead.stderr:.2f}"])
    header = ["Problem", "Settings", "CPU seconds", "Lead over the parameters that came with the rule"]
    publish(PAGE, "tuning", table(header, rows), write)


def _with_fill_rate(lead_time: int) -> field.Problem:
    """Lost sales that cost nothing, of which there may be 5% of the demand."""
    problem = field.lost_sales(lead_time, 19)
    scope = ["stock", "demand"]
    model = problem.model.replace(
        rewards=[fg.Reward(scope, lambda stock, asked: -max(stock - asked, 0))],
        measures=[
            fg.Measure("lost", scope, lambda stock, asked: max(asked - stock, 0)),
            fg.Measure("asked", ["demand"], lambda asked: asked),
        ],
        requirements=[fg.Requirement("lost", at_most=0.05, per="asked")],
    )
    return replace(problem, model=model)


def service_level(write: bool) -> None:
    """Beside the optimum where that can be found, and otherwise beside the best rule that keeps the requirement."""
    rows = []
    for lead_time in (2, 10):
        problem = _with_fill_rate(lead_time)
        model = problem.model
        players: dict[str, Any] = {"FVI": FVI(time_limit=TIME_LIMIT, exact=False).plan(model)}
        if lead_time == 2:
            players["the optimum"] = Exact().plan(model)
        else:
            players["the best capped base-stock rule"] = fg.tune(problem.rule, **problem.episodes, **problem.grid)
        for name, player in players.items():
            if lead_time == 2:
                value = Exact().evaluate(player, model)
                assert value.gain is not None
                cost, lost = f"{-value.gain:.3f}", f"{value.measures['lost'] / value.measures['asked']:.4f}"
            else:
                result = fg.evaluate(player, model, 300, seed=1, max_steps=1200, warm_up=100)
                cost, lost = str(fg.Estimate.of(-result.returns)), str(result.ratio("lost", "asked"))
            rows.append([lead_time, name, cost, lost])
    publish("measures.md", "service level", table(["Lead time", "Policy", "Holding cost", "Share lost"], rows), write)


def lost_sales(write: bool) -> None:
    """Zipkin's test bed, beside the best published policies."""
    rows = [row_of(name) for name in LOST_SALES]
    leads = [float(row["lead"]) for row in rows]
    text = (
        f"The plan's cost is within {CLOSE}% of Deep Controlled Learning's, or lower, on "
        f"{sum(lead >= -CLOSE for lead in leads)} of the {len(rows)} instances. Its lead is {np.mean(leads):+.2f}% on "
        f"average and {min(leads):+.2f}% at worst, with standard errors of up to {_most(rows, 'lead_stderr')}."
    )
    publish(PAGE, "lost sales", text, write)


if __name__ == "__main__":
    run_sections(
        __doc__,
        {
            each.__name__: each
            for each in (tuned_on, held_out, with_baseline, queues, lost_sales, tuning, service_level)
        },
    )

"""The experiments that the paper lacks, and the default planner's quality on the built-in tasks."""

import time
import warnings
from collections.abc import Sequence
from typing import Any

import gymnasium as gym
import numpy as np
from matplotlib.axes import Axes
from measuring import machine, picture_path, publish, run_sections, table
from PIL import Image

import factored_gym as fg
from factored_gym.envs import sysadmin_model
from factored_gym.planners import ALP, FVI, BasisFunction, Exact, Plan, projections
from factored_gym.plotting.figures import plots

PAGE = "theory.md"
warnings.simplefilter("ignore", fg.ConvergenceWarning)  # the tables report each plan's status


def share_of_optimal(plan: Plan) -> float:
    return Exact().evaluate(plan, plan.model).start_value / Exact().plan(plan.model).start_value


def task_label(name: str, settings: dict[str, Any]) -> str:
    return " ".join([name, *(f"{key}={value}" for key, value in settings.items())])


def baselines(env: gym.Env[Any, Any]) -> list[fg.Policy]:
    return [fg.RandomPolicy(env), fg.MyopicPolicy(env), fg.heuristic_policy(env)]


def label_ticks(axes: Axes, places: Sequence[int]) -> None:
    axes.set_xticks(places, [f"{place:,}" for place in places])
    axes.set_xticks([], minor=True)


def divergence(write: bool) -> None:
    figure, panels = plots.new_figure(2)
    for axes, features in zip(panels, [[1, 2], [1, 1, 1, 2]], strict=True):
        n = len(features)
        model = fg.FactoredMDP(
            {"x": n}, ["go"], [fg.Transition("x", [], np.eye(n)[-1])], [fg.Reward([], 1)], {"x": 0}, 0.95
        )
        for name, colour in zip(["auto", "normalized", "least_squares", "l1"], plots.COLOURS, strict=False):
            plan = FVI([BasisFunction(["x"], features)], name, rounds=1).plan(model)
            axes.semilogy(
                np.arange(plan.iterations) + 1,
                plan.residuals,
                "--" if name == "l1" else "-",
                color=colour,
                label=f"{name}: {plan.status}",
            )
        axes.set(xlabel="iteration", ylabel="change", title=f"one feature, H = {features}")
        axes.legend(frameon=False)
    plots.save_figure(figure, picture_path("divergence.png", write))


def projection_quality(write: bool) -> None:
    figure, panels = plots.new_figure(2, width=5.6)
    names = ["auto", *projections.BY_NAME]
    rows: dict[str, list[str]] = {}
    for axes, dynamics in zip(panels, ["classic", "ippc"], strict=True):
        model = sysadmin_model(8, dynamics=dynamics)
        plans = [FVI("graph", name).plan(model) for name in names]
        shares = [100 * share_of_optimal(plan) for plan in plans]
        axes.bar_label(
            axes.barh(names, shares, color=plots.COLOURS[0]), [f"{plan.seconds:.2g} s" for plan in plans], padding=3
        )
        axes.set(xlabel="policy, % of optimal (and planning time)", title=f"ring of 8, {dynamics}", xlim=(0, 118))
        axes.invert_yaxis()
        for name, plan, share in zip(names, plans, shares, strict=True):
            status = "" if plan.converged else f" ({plan.status})"
            rows.setdefault(name, [f"`{name}`", plan.guarantee]).extend(
                [f"{share:.1f}%{status}", f"{plan.start_value:.1f}", f"{plan.seconds:.2g}"]
            )
    plots.save_figure(figure, picture_path("projections.png", write))
    header = ["Projection", "Guarantee", "Classic: policy", "value", "seconds", "IPPC: policy", "value", "seconds"]
    publish(PAGE, "projections", table(header, list(rows.values())), write)


def sample_size(write: bool) -> None:
    figure, (axes,) = plots.new_figure(width=6.4)
    model = sysadmin_model(16)
    sizes = [2**power for power in range(7, 13)]
    slopes = []
    for name, colour in zip(["normalized", "probabilistic", "least_squares"], plots.COLOURS, strict=False):
        full = FVI("singles", name, n_samples=model.n_states).plan(model).weights
        samples = [[FVI("singles", name, n, seed=seed).plan(model).weights for seed in range(16)] for n in sizes]
        errors = np.median(np.abs(samples - full).max(axis=2), axis=1) / np.abs(full).max()
        slopes.append(f"{np.polyfit(np.log(sizes), np.log(errors), 1)[0]:.2f} for `{name}`")
        axes.loglog(sizes, errors, "o-", color=colour, label=name)
    axes.loglog(sizes, 0.4 / np.sqrt(sizes), ":", color="black", label="slope -1/2")
    axes.set(xlabel="sampled states, of 65,536", ylabel="‖w - w*‖∞ / ‖w*‖∞, median of 16 seeds")
    label_ticks(axes, sizes)
    figure.legend(loc="outside right center", frameon=False)
    plots.save_figure(figure, picture_path("sample_size.png", write))
    publish(PAGE, "slopes", f"The fitted slopes are {', '.join(slopes)}.", write)


def fvi_and_alp(write: bool) -> None:
    figure, (timing, quality) = plots.new_figure(2)
    sizes = [5, 10, 20, 40, 80, 160]
    planners: dict[str, FVI | ALP] = {
        "default FVI": FVI(exact=False),
        "the paper's FVI": FVI(projection="normalized"),
        "ALP": ALP(),
    }
    bounds = np.array([ALP(objective="start").plan(sysadmin_model(n)).start_value for n in sizes])
    for (name, planner), colour in zip(planners.items(), plots.COLOURS, strict=False):
        plans = [planner.plan(sysadmin_model(n)) for n in sizes]
        timing.loglog(sizes, [plan.seconds for plan in plans], "o-", color=colour, label=name)
        quality.semilogx(
            sizes, 100 * np.array([fg.evaluate(plan, plan.model).mean for plan in plans]) / bounds, "o-", color=colour
        )
    timing.set(xlabel="machines in the ring", ylabel="seconds of planning")
    quality.set(xlabel="machines in the ring", ylabel="return, % of ALP's upper bound")
    for axes in (timing, quality):
        label_ticks(axes, sizes)
    timing.legend(frameon=False)
    plots.save_figure(figure, picture_path("fvi_and_alp.png", write))
    publish(PAGE, "machine", machine(), write)


def small_tasks(write: bool) -> None:
    tasks: list[tuple[str, dict[str, Any]]] = [
        ("SysAdmin-v0", {"topology": topology, "dynamics": kind})
        for kind in ("classic", "ippc")
        for topology in ("ring", "bidirectional_ring", "star")
    ]
    tasks += [
        ("Highway-v0", {"n_lanes": 3, "sight": 3, "rear_sight": 1}),
        ("Intersections-v0", {"n_signals": 2}),
        ("CoffeeRobot-v0", {}),
        ("Inventory-v0", {"lead_time": 1}),
        ("Epidemic-v0", {"n_people": 10}),
        ("Airline-v0", {"n_spokes": 2, "horizon": 14}),
    ]
    rows = []
    for name, settings in tasks:
        env = gym.make(f"factored_gym/{name}", **settings)
        values = [Exact().evaluate(policy, env).start_value for policy in baselines(env)]
        values.append(
            min(Exact().evaluate(FVI(seed=seed, exact=False).plan(env), env).start_value for seed in range(10))
        )
        values.append(Exact().plan(env).start_value)
        rows.append([task_label(name, settings), *(f"{value:.2f}" for value in values)])
    publish(
        "tasks.md",
        "small",
        table(["Task", "Random", "Myopic", "Heuristic", "FVI, worst of 10 seeds", "Optimal"], rows),
        write,
    )


def large_tasks(write: bool) -> None:
    tasks: list[tuple[str, dict[str, Any]]] = [
        ("SysAdminRing-v0", {"n_machines": n, "dynamics": kind}) for n in (30, 100) for kind in ("classic", "ippc")
    ]
    large = ["Highway", "Intersections", "Inventory", "Epidemic", "Airline"]
    rows = []
    for name, settings in [*tasks, *((f"{task}-v0", {}) for task in large)]:
        env = gym.make(f"factored_gym/{name}", **settings)
        plan = FVI(exact=False).plan(env)
        scores = [fg.evaluate(policy, env, 8000).discounted for policy in (*baselines(env), plan.policy)]
        rows.append([task_label(name, settings), *scores, f"{plan.start_value:.2f}"])
    publish(
        "tasks.md", "large", table(["Task", "Random", "Myopic", "Heuristic", "FVI", "`plan.start_value`"], rows), write
    )


JOINT_TASKS: list[tuple[str, dict[str, Any]]] = [
    ("RestlessBandit-v0", {"n_arms": 50, "n_pulls": 10}),
    ("RestlessBandit-v0", {"n_arms": 50, "n_pulls": 10, "coupling": 0.5}),
    ("SysAdminRing-v0", {"n_machines": 100, "max_reboots": 10}),
    ("Intersections-v0", {"joint": True}),
    ("Epidemic-v0", {"treatments": 3}),
    ("Inventory-v0", {"shops": 3}),
]


def joint_row(name: str, settings: dict[str, Any]) -> list[object]:
    env = gym.make(f"factored_gym/{name}", **settings)
    started = time.process_time()
    plan = FVI(exact=False).plan(env)
    seconds = time.process_time() - started
    ruled, planned = (fg.evaluate(policy, env, 1000) for policy in (fg.heuristic_policy(env), plan.policy))
    scores = [ruled.discounted, planned.discounted, fg.Estimate.of(planned.returns - ruled.returns)]
    return [task_label(name, settings), *scores, plan.action_search, f"{seconds:.0f}"]


def joint_tasks(write: bool) -> None:
    header = ["Task", "Heuristic", "FVI", "FVI minus heuristic", "`plan.action_search`", "CPU seconds to plan"]
    publish("tasks.md", "joint", table(header, [joint_row(*task) for task in JOINT_TASKS]), write)


def frames(write: bool) -> None:
    sheet = Image.new("RGB", (1184, 690), "white")
    places = {"SysAdminRing": (0, 0), "Highway": (416, 0), "Intersections": (416, 262)}
    for name, place in (places | {"RestlessBandit": (0, 490), "Queues": (500, 490)}).items():
        env = gym.make(f"factored_gym/{name}-v0", render_mode="rgb_array")
        policy = fg.heuristic_policy(env)
        observation, _ = env.reset(seed=3)
        for _ in range(190 if name == "Queues" else 12):  # queues fill slowly
            observation = env.step(policy(observation))[0]
        sheet.paste(Image.fromarray(np.asarray(env.render())), place)
    sheet.save(picture_path("tasks.png", write))


if __name__ == "__main__":
    sections = [divergence, projection_quality, sample_size, fvi_and_alp]
    sections += [small_tasks, large_tasks, joint_tasks, frames]
    run_sections(__doc__, {section.__name__: section for section in sections})

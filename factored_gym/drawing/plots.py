"""Pictures of plans and comparisons. They need the `plot` extra, and no display."""

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from factored_gym.support.checks import check_choice
from factored_gym.support.extras import import_extra
from factored_gym.support.files import PathLike, atomic_write, check_writable

if TYPE_CHECKING:
    from factored_gym.comparison.results import Comparison
    from factored_gym.evaluation import Evaluation
    from factored_gym.planners.plan import Plan

# Paul Tol's colours, which colour-blind readers can tell apart.
COLOURS = [
    "#0077bb",
    "#ee7733",
    "#009988",
    "#cc3311",
    "#33bbee",
    "#ee3377",
    "#882255",
    "#999933",
    "#332288",
    "#888888",
]


def new_figure(columns: int = 1, rows: int = 1, width: float = 5.2, height: float = 3.8) -> tuple[Any, Any]:
    figure = import_extra("matplotlib.figure", "plot").Figure((width * columns, height * rows), layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False).ravel()
    for own in axes:
        own.spines[["top", "right"]].set_visible(False)
        own.grid(alpha=0.25)
        own.set_axisbelow(True)
    return figure, axes


def check_plottable(path: PathLike) -> None:
    import_extra("matplotlib", "plot")
    check_writable(path)
    check_choice("picture type", Path(path).suffix.lower(), [".png", ".pdf", ".svg"])


def save_figure(figure: Any, path: PathLike) -> None:
    check_plottable(path)
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=110)


def plot_plan(plan: "Plan", evaluations: Mapping[str, "Evaluation"], path: PathLike) -> None:
    """How the planner converged, and how its policy fares beside the baselines."""
    figure, (convergence, scores) = new_figure(2)
    figure.suptitle(_literal(str(plan.model)), fontsize=10)
    convergence.plot(np.arange(1, plan.iterations + 1), np.abs(plan.residuals), ".-", color=COLOURS[0])
    convergence.set(xlabel="iteration", ylabel="change", title=f"{plan.planner}: {plan.status} in {plan.seconds:.2g} s")
    convergence.set_yscale("log" if np.any(plan.residuals != 0) else "linear")
    estimates = [own.discounted for own in evaluations.values()]
    margins = np.nan_to_num([own.mean - own.interval()[0] for own in estimates])
    bars = scores.bar(
        list(evaluations),
        [own.mean for own in estimates],
        yerr=margins,
        color=[COLOURS[0]] + ["#bbbbbb"] * len(estimates),
    )
    scores.bar_label(bars, fmt="%.4g", padding=2)
    scores.set(ylabel="discounted return", title="Same episodes, 95% intervals")
    scores.margins(y=0.1)
    scores.grid(False)
    save_figure(figure, path)


def plot_comparison(comparison: "Comparison", path: PathLike, against: str) -> None:
    figure, (axes,) = new_figure(width=7.5, height=4.4)
    add_legend(figure, draw_comparison(axes, comparison, against))
    save_figure(figure, path)


def draw_comparison(axes: Any, comparison: "Comparison", against: str) -> dict[str, Any]:
    """Means over seeds, with bands of one standard error. Returns the legend's entries."""
    entries, column = {}, ["steps", "seconds"].index(against)
    for number, agent in enumerate(comparison.agents):
        runs, colour = comparison.finished(agent), COLOURS[number % len(COLOURS)]
        if all(run.steps == 0 for run in runs):
            mean, seconds = comparison.score(agent).mean, float(np.mean([run.seconds for run in runs]))
            entries[agent] = axes.axhline(mean, color=colour, linestyle=(2 * number, (5, 3)), linewidth=1.6)
            if against == "seconds" and seconds > 0.01:  # the dot marks when the plan was ready
                axes.plot(seconds, mean, "o", color=colour)
            continue
        length = min(len(run.curve) for run in runs)
        curves = np.array([run.curve[-length:] for run in runs])
        places, means = curves[..., column].mean(axis=0), curves[..., 2].mean(axis=0)
        errors = curves[..., 2].std(axis=0) / max(len(runs) - 1, 1) ** 0.5
        (entries[agent],) = axes.plot(places, means, ".-", color=colour)
        axes.fill_between(places, means - errors, means + errors, color=colour, alpha=0.15, linewidth=0)
    if comparison.optimal:
        entries["optimal"] = axes.axhline(
            np.mean(comparison.optimal.returns), color="black", linestyle=":", linewidth=1
        )
    env = comparison.settings["env"]
    title = ", ".join([env["name"].split("/")[-1], *(f"{key}={value}" for key, value in env["arguments"].items())])
    label = "environment steps" if against == "steps" else "seconds of training or planning"
    axes.set(xlabel=label, ylabel="discounted return (± 1 s.e. over seeds)", title=_literal(title[:70]))
    if against == "seconds":
        axes.set_xscale("log")
    return entries


def add_legend(figure: Any, entries: Mapping[str, Any]) -> None:
    figure.legend(
        list(entries.values()),
        [_literal(name) for name in entries],
        loc="outside right center",
        frameon=False,
    )


def _literal(text: str) -> str:
    """Matplotlib reads dollars as mathematics."""
    return text.replace("$", r"\$")

"""Pictures of numbers that the caller has worked out. They need the `plot` extra, and no display."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Protocol

import numpy as np

from factored_gym.support.arrays import Floats
from factored_gym.support.checks import check_choice
from factored_gym.support.extras import import_extra
from factored_gym.support.files import PathLike, atomic_write, check_writable

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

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
"""Paul Tol's colours, which colour-blind readers can tell apart."""

_BASELINE_COLOUR = "#bbbbbb"
_DOTS_PER_INCH = 110  # two panels fill the width of a page of the docs
_LONGEST_TITLE = 70  # characters: what fits over one panel


class Convergence(Protocol):
    """What `plot_plan` reads of a plan."""

    @property
    def model(self) -> object: ...
    @property
    def planner(self) -> str: ...
    @property
    def status(self) -> str: ...
    @property
    def seconds(self) -> float: ...
    @property
    def residuals(self) -> Floats: ...


class Score(Protocol):
    """What `plot_plan` reads of an evaluation."""

    @property
    def mean(self) -> float: ...
    @property
    def confidence_interval(self) -> tuple[float, float]: ...
    @property
    def criterion(self) -> str: ...


@dataclass(frozen=True)
class Curve:
    """A learner's means at some places, with a band of `errors` on either side."""

    places: Floats
    means: Floats
    errors: Floats


@dataclass(frozen=True)
class Level:
    """The mean of an agent that does not learn: a line across, with a dot at `ready_at` if that is given."""

    mean: float
    ready_at: float | None = None


@dataclass(frozen=True)
class Chart:
    """One panel of learning curves."""

    title: str
    x_label: str
    y_label: str
    lines: Mapping[str, Curve | Level]
    optimum: float | None = None
    is_logarithmic: bool = False


def new_figure(
    columns: int = 1, rows: int = 1, width: float = 5.2, height: float = 3.8
) -> tuple["Figure", Sequence["Axes"]]:
    """A figure and its panels, each of this size in inches."""
    figure = import_extra("matplotlib.figure", "plot").Figure((width * columns, height * rows), layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
    return figure, panels


def check_plottable(path: PathLike) -> None:
    """Raise now what `save_figure` would, so that no work is lost."""
    import_extra("matplotlib", "plot")
    check_writable(path)
    check_choice("picture type", Path(path).suffix.lower(), [".png", ".pdf", ".svg"])


def save_figure(figure: "Figure", path: PathLike) -> None:
    """Write a .png, .pdf or .svg. A file that exists is replaced only once the new one is complete."""
    check_plottable(path)
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=_DOTS_PER_INCH)


def score_name(criterion: str) -> str:
    """What a mean under this criterion is called on an axis."""
    return "reward per step" if criterion == "average" else "discounted return"


def plot_plan(plan: Convergence, evaluations: Mapping[str, Score], path: PathLike) -> None:
    """How the planner converged, and how its policy, the first of `evaluations`, fares beside the others."""
    figure, (convergence, bar_chart) = new_figure(2)
    figure.suptitle(_literal(str(plan.model)), fontsize=10)
    convergence.plot(np.arange(len(plan.residuals)) + 1, np.abs(plan.residuals), ".-", color=COLOURS[0])
    convergence.set(xlabel="iteration", ylabel="change", title=f"{plan.planner}: {plan.status} in {plan.seconds:.2g} s")
    convergence.set_yscale("log" if np.any(plan.residuals != 0) else "linear")
    scores = list(evaluations.values())
    bars = bar_chart.bar(
        list(evaluations),
        [score.mean for score in scores],
        yerr=np.nan_to_num([score.mean - score.confidence_interval[0] for score in scores]),
        color=[COLOURS[0]] + [_BASELINE_COLOUR] * len(scores),
    )
    bar_chart.bar_label(bars, fmt="%.4g", padding=2)
    bar_chart.set(ylabel=score_name(scores[0].criterion), title="Same episodes, 95% intervals")
    bar_chart.margins(y=0.1)
    bar_chart.grid(False)
    save_figure(figure, path)


def plot_charts(charts: Sequence[Chart], path: PathLike) -> None:
    """The charts side by side, with one legend. They should name the same lines in the same order."""
    figure, panels = new_figure(len(charts), width=4.3) if len(charts) > 1 else new_figure(width=7.5, height=4.4)
    legend: dict[str, Artist] = {}
    for panel, chart in zip(panels, charts, strict=True):
        legend |= _draw_chart(panel, chart)
    figure.legend(list(legend.values()), list(map(_literal, legend)), loc="outside right center", frameon=False)
    save_figure(figure, path)


def _draw_chart(panel: "Axes", chart: Chart) -> dict[str, "Artist"]:
    """Returns the legend's entries."""
    entries: dict[str, Artist] = {}
    for number, (name, line) in enumerate(chart.lines.items()):
        colour = COLOURS[number % len(COLOURS)]
        if isinstance(line, Level):
            # Shifted dashes keep equal levels visible.
            entries[name] = panel.axhline(line.mean, color=colour, linestyle=(2 * number, (5, 3)), linewidth=1.6)
            if line.ready_at is not None:
                panel.plot(line.ready_at, line.mean, "o", color=colour)
        else:
            (entries[name],) = panel.plot(line.places, line.means, ".-", color=colour)
            band = line.means - line.errors, line.means + line.errors
            panel.fill_between(line.places, *band, color=colour, alpha=0.15, linewidth=0)
    if chart.optimum is not None:
        entries["optimal"] = panel.axhline(chart.optimum, color="black", linestyle=":", linewidth=1)
    panel.set(xlabel=chart.x_label, ylabel=chart.y_label, title=_literal(chart.title[:_LONGEST_TITLE]))
    if chart.is_logarithmic:
        panel.set_xscale("log")
    return entries


def _literal(text: str) -> str:
    """Matplotlib reads dollars as mathematics."""
    return text.replace("$", r"\$")

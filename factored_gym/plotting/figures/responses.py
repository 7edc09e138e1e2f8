"""Panels of how some estimates respond to a setting."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from factored_gym.plotting.figures.plots import COLOURS, literal, new_figure
from factored_gym.support.arrays import Floats

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_COLUMNS = 3  # of panels: what fits a page
_MOST_TICKS = 8  # whose labels fit side by side under a panel


def draw_responses(
    across: str, places: Sequence[Any], lines: Sequence[str], panels: Sequence[tuple[str, Floats]]
) -> "Figure":
    """Each point has a place, which is a number or a name, and a line. A panel has its mean and its standard error."""
    n_columns = min(len(panels), _MOST_COLUMNS) if len(panels) != 4 else 2
    figure, axes = new_figure(n_columns, math.ceil(len(panels) / n_columns), width=3.8, height=2.9)
    names = list(dict.fromkeys(places))
    are_named = isinstance(places[0], str)
    x = np.array([names.index(place) for place in places] if are_named else places, dtype=float)
    for panel, (title, figures) in zip(axes, panels, strict=False):
        for number, line in enumerate(dict.fromkeys(lines)):
            points = [k for k in np.argsort(x, kind="stable") if lines[k] == line]
            means, errors = figures[points].T
            style: dict[str, Any] = {"fmt": "o" if are_named else "o-", "color": COLOURS[number % len(COLOURS)]}
            panel.errorbar(x[points], means, np.nan_to_num(errors), capsize=3, **style)
        panel.set(title=literal(title), xlabel=literal(across))
        if are_named:
            panel.set_xticks(range(len(names)), list(map(literal, names)))
            panel.margins(x=0.2)
        elif len(names) <= _MOST_TICKS and np.diff(np.unique(x)).min(initial=np.inf) > np.ptp(x) / _MOST_TICKS:
            panel.set_xticks(names, [f"{name:g}" for name in names])
    for panel in axes[len(panels) :]:
        panel.remove()
    if any(lines):
        handles: Any = axes[0].containers
        figure.legend(
            handles, list(map(literal, dict.fromkeys(lines))), loc="outside lower center", ncols=_MOST_COLUMNS
        )
    return figure

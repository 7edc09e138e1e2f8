"""A graph without cycles, in columns from left to right."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from factored_gym.plotting.figures.plots import blank_figure, literal, set_title
from factored_gym.support.extras import import_extra

if TYPE_CHECKING:
    from matplotlib.figure import Figure

KINDS = {
    "state": "#cfe6f5",
    "action": "#fbdcc4",
    "intermediate": "#e8e8e8",
    "next state": "#8fc4e8",
    "reward": "#bfe5df",
}
"""The kinds of box, and their colours."""

_CHARACTER, _ROW, _GAP = 0.075, 0.42, 0.85  # inches: of text, between rows, and between columns
_LANE = 0.3  # of a row, for an arrow that passes through a column
_SWEEPS = 4


@dataclass(frozen=True)
class Box:
    """One node of a drawn graph. `parents` are places among the boxes, all in earlier columns."""

    label: str
    kind: str
    column: int
    parents: tuple[int, ...]


Place = tuple[int, int]
"""A box, and a column: its own, or a later one that its arrows pass through."""


def draw_graph(title: str, boxes: Sequence[Box]) -> "Figure":
    """A figure of the boxes and their arrows.

    An arrow that skips a column gets a lane there, so that it runs through no box.
    """
    patches = import_extra("matplotlib.patches", "plot")
    path = import_extra("matplotlib.path", "plot").Path
    links = _links(boxes)
    heights = _heights(boxes, links)
    n_columns = max(box.column for box in boxes) + 1
    span = _ROW * (max(map(abs, heights.values())) + 0.6)
    widths = [
        0.2 + _CHARACTER * max((len(box.label) for box in boxes if box.column == c), default=0)
        for c in range(n_columns)
    ]
    lefts = np.cumsum([0, *(width + _GAP for width in widths)])
    total = max(lefts[-1] - _GAP, 6.5)
    figure = blank_figure(total + 0.3, 2 * span + 0.9)
    set_title(figure, title)
    panel = figure.subplots()
    margin = (total - lefts[-1] + _GAP) / 2 + 0.05
    panel.set(xlim=(-margin, total - margin + 0.1), ylim=(span, -span))
    panel.set_axis_off()
    for number, box in enumerate(boxes):
        x, y, width = lefts[box.column], _ROW * heights[number, box.column], widths[box.column]
        shape = patches.FancyBboxPatch((x, y - 0.13), width, 0.26, "round,pad=0,rounding_size=0.06", linewidth=0.6)
        shape.set(facecolor=KINDS[box.kind], edgecolor="#555555")
        panel.add_patch(shape)
        panel.text(x + width / 2, y, literal(box.label), ha="center", va="center", fontsize=9)
    for source, target in links:
        x0, y0 = lefts[target[1]] - _GAP, _ROW * heights[source]
        x1, y1 = lefts[target[1]], _ROW * heights[target]
        is_lane = source[0] == target[0]
        end = x1 + widths[target[1]] if is_lane else x1
        points = [(x0, y0), (x0 + _GAP / 2, y0), (x1 - _GAP / 2, y1), (x1 - 0.08, y1), (end, y1)]
        curve = path(points, [path.MOVETO, *[path.CURVE4] * 3, path.LINETO])
        style = {"arrowstyle": "-" if is_lane else "-|>", "mutation_scale": 8, "linewidth": 0.8, "color": "#666666"}
        panel.add_patch(patches.FancyArrowPatch(path=curve, **style))
    kinds = [kind for kind in KINDS if any(box.kind == kind for box in boxes)]
    swatches = [patches.Patch(facecolor=KINDS[kind], edgecolor="#555555", linewidth=0.6) for kind in kinds]
    figure.legend(swatches, kinds, loc="outside lower center", ncols=len(kinds), frameon=False, fontsize=9)
    return figure


def _links(boxes: Sequence[Box]) -> list[tuple[Place, Place]]:
    """The pieces of the arrows, each between neighbouring columns. Arrows from one box share their lanes."""
    links: dict[tuple[Place, Place], None] = {}
    for number, box in enumerate(boxes):
        for parent in box.parents:
            way = [*((parent, column) for column in range(boxes[parent].column, box.column)), (number, box.column)]
            links |= dict.fromkeys(itertools.pairwise(way))
    return list(links)


def _heights(boxes: Sequence[Box], links: list[tuple[Place, Place]]) -> dict[Place, float]:
    """The height of each place, in rows from the middle.

    The first column keeps its order; other places go to the mean of their neighbours.
    """
    places = list(dict.fromkeys([*((k, box.column) for k, box in enumerate(boxes)), *(end for _, end in links)]))
    neighbours: dict[Place, list[Place]] = {place: [] for place in places}
    for source, target in links:
        neighbours[source].append(target)
        neighbours[target].append(source)
    heights: dict[Place, float] = {}
    for _, column in itertools.product(range(_SWEEPS), sorted({column for _, column in places})):
        members = [place for place in places if place[1] == column]
        if column:
            near = {place: [heights[other] for other in neighbours[place] if other in heights] for place in members}
            members.sort(key=lambda place: np.mean(near[place] or 0))
            # Next values stay in the order of the state, which makes a ring look like one.
            ordered = iter(sorted(place for place in members if _is_next(boxes, place)))
            members = [next(ordered) if _is_next(boxes, place) else place for place in members]
        sizes = np.array([1 if boxes[number].column == column else _LANE for number, _ in members])
        heights |= zip(members, (sizes.cumsum() - sizes / 2 - sizes.sum() / 2).tolist(), strict=True)
    return heights


def _is_next(boxes: Sequence[Box], place: Place) -> bool:
    return boxes[place[0]].kind == "next state" and boxes[place[0]].column == place[1]

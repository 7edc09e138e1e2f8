"""A sweep's outcome, as numbers, a table and a picture."""

import importlib.util
import math
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from factored_gym.comparison.jobs import Run
from factored_gym.comparison.summary import MOST_MEASURES, Row, write_csv
from factored_gym.evaluation import Estimate
from factored_gym.plotting.arguments import check_path, saved
from factored_gym.plotting.figures import plots
from factored_gym.plotting.figures.responses import draw_responses
from factored_gym.support.files import PathLike
from factored_gym.support.text_tables import format_table

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_LOSS = "first plan loses"


@dataclass(frozen=True, repr=False)
class Outcome:
    """One setting of a sweep.

    Args:
        run: Internal: that of the setting's own plan.
        carried: Internal: that of the first setting's plan, if it can play here.

    Attributes:
        setting: The value of each name in the grid.
    """

    setting: dict[str, Any]
    run: Run
    carried: Run | None

    @property
    def error(self) -> str | None:
        """Why the setting has no plan; otherwise None."""
        return self.run.error

    @property
    def warning(self) -> str | None:
        """Why its plan is not trusted; otherwise None."""
        return self.run.warning

    @property
    def score(self) -> Estimate | None:
        """The return of its own plan, or the reward per step. None if it failed."""
        return None if self.error else Estimate.of(self.run.returns)

    @property
    def measures(self) -> dict[str, Estimate]:
        """Those of its own plan."""
        return {name: Estimate.of(counts) for name, counts in self.run.measures.items()}

    @property
    def loss(self) -> Estimate | None:
        """How much less the first setting's plan earns here, paired by episode.

        It is None where that plan cannot play: with other variables, values, actions or horizon, or in a state that it
        does not cover. It may be negative by breaking this setting's requirements.
        """
        if self.error or self.carried is None or self.carried.error:
            return None
        return Estimate.of(np.subtract(self.run.returns, self.carried.returns))

    def __repr__(self) -> str:
        return f"Outcome({self.setting}, {self.error or self.score})"


@dataclass(frozen=True, repr=False)
class Sweep:
    """What `sweep` found. It prints as a table.

    Attributes:
        outcomes: One for each setting, in the grid's order.
        criterion: That of the first setting's model.
    """

    outcomes: tuple[Outcome, ...]
    criterion: str

    def summary(self) -> list[Row]:
        """The figures, as in sweep.csv. `pandas.DataFrame` takes them as they are.

        Returns:
            A row for each setting, with None where a number cannot be had. After the setting come "mean" and "stderr",
            the same with "loss_" and with each measure's name as a prefix, "warning" and "error". A column whose name
            the grid has taken gets a trailing underscore.
        """
        rows = []
        for outcome in self.outcomes:
            measures = outcome.measures
            estimates = [("", outcome.score), ("loss_", outcome.loss)]
            estimates += [(f"{name}_", measures.get(name)) for name in self._measure_names()]
            cells = [(prefix + part, _figure(each, part)) for prefix, each in estimates for part in ("mean", "stderr")]
            rows.append(_beside(outcome.setting, [*cells, ("warning", outcome.warning), ("error", outcome.error)]))
        return rows

    def table(self) -> str:
        """The summary for reading; also what `print` shows.

        Returns:
            A line for each setting, with standard errors, and then the warnings and failures.
        """
        outcomes = self.outcomes
        settings = {name: [_shown(each.setting[name]) for each in outcomes] for name in outcomes[0].setting}
        figures = [(name, ["" if each is None else str(each) for each in column]) for name, column in self._columns()]
        notes = []
        for outcome in outcomes:
            where = ", ".join(f"{name}={_shown(value)}" for name, value in outcome.setting.items())
            notes += [f"{where}: FAILED: {outcome.error}"] * bool(outcome.error)
            notes += [f"{where}: its plan is not trusted. {outcome.warning}"] * bool(outcome.warning)
            if outcome.carried is None or (outcome.carried.error and not outcome.error):
                why = outcome.carried.error if outcome.carried else "it has other variables, actions or horizon"
                notes.append(f"{where}: the first plan cannot play here: {why}")
        return "\n".join([format_table(_beside(settings, figures), left=len(settings)), *notes])

    def plot(self, path: PathLike | None = None) -> "Figure":
        """Draw the return, the first plan's loss and the measures against the setting with the most values.

        Args:
            path: A .png, .pdf or .svg to write.

        Returns:
            A Matplotlib figure, with a line for each combination of the other settings.

        Raises:
            MissingExtraError: Without the `plot` extra.
        """
        check_path(path)
        settings = [outcome.setting for outcome in self.outcomes]
        counts = {name: len({_shown(setting[name]) for setting in settings}) for name in settings[0]}
        across = max(counts, key=counts.__getitem__)
        others = [name for name in counts if name != across and counts[name] > 1]
        lines = [", ".join(f"{name}={_shown(setting[name])}" for name in others) for setting in settings]
        places = [setting[across] for setting in settings]
        if not all(isinstance(place, int | float) and not isinstance(place, bool) for place in places):
            places = list(map(_shown, places))
        panels = [
            (name, np.array([[_figure(each, "mean"), _figure(each, "stderr")] for each in column], dtype=float))
            for name, column in self._columns()
        ]
        return saved(draw_responses(across, places, lines, panels), path)

    def save(self, folder: PathLike) -> None:
        """Write sweep.csv; and sweep.png, if the `plot` extra is there.

        Args:
            folder: It is made if need be.

        Raises:
            OSError: If it cannot be written.
        """
        Path(folder).mkdir(parents=True, exist_ok=True)
        write_csv(Path(folder) / "sweep.csv", self.summary())
        if importlib.util.find_spec("matplotlib") is not None:
            self.plot(Path(folder) / "sweep.png")

    def _measure_names(self) -> list[str]:
        return list(dict.fromkeys(name for outcome in self.outcomes for name in outcome.run.measures))

    def _columns(self) -> list[tuple[str, list[Estimate | None]]]:
        outcomes = self.outcomes
        measures = [outcome.measures for outcome in outcomes]
        return [
            (plots.score_name(self.criterion), [outcome.score for outcome in outcomes]),
            (_LOSS, [outcome.loss for outcome in outcomes]),
            *((name, [each.get(name) for each in measures]) for name in self._measure_names()[:MOST_MEASURES]),
        ]

    def __str__(self) -> str:
        return self.table()

    def __repr__(self) -> str:
        return f"Sweep({len(self.outcomes)} settings of {', '.join(self.outcomes[0].setting)})"


def _figure(estimate: Estimate | None, part: str) -> float | None:
    number = getattr(estimate, part, math.nan)
    return None if math.isnan(number) else number


def _shown(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _beside(settings: dict[str, Any], cells: Sequence[tuple[str, Any]]) -> dict[str, Any]:
    row = dict(settings)
    for name, cell in cells:
        while name in row:
            name += "_"
        row[name] = cell
    return row

"""A comparison's outcome: statistics, a table, and files."""

import csv
import io
import math
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from factored_gym.comparison.folder import check_replaceable, read_document, run_from, write_document
from factored_gym.comparison.jobs import Run
from factored_gym.evaluation import Estimate
from factored_gym.support.arrays import Floats
from factored_gym.support.checks import check_choice
from factored_gym.support.errors import FileFormatError, InputError
from factored_gym.support.files import PathLike, write_text
from factored_gym.support.text_tables import format_table


@dataclass(frozen=True, repr=False)
class Comparison:
    """Every run of `compare`. All were evaluated on the same episodes.

    Attributes:
        settings: What was run.
        versions: Of Python and the packages.
        runs: One for each agent and seed, failed ones too.
        optimal: The exact planner on those episodes, where the model is small enough.
    """

    settings: dict[str, Any]
    versions: dict[str, str]
    runs: tuple[Run, ...]
    optimal: Run | None = None

    @property
    def agents(self) -> list[str]:
        """Those with a finished run."""
        return list(dict.fromkeys(run.agent for run in self.runs if run.error is None))

    @property
    def failures(self) -> list[Run]:
        return [run for run in self.runs if run.error is not None]

    def finished(self, agent: str) -> list[Run]:
        check_choice("agent", agent, self.agents)
        return [run for run in self.runs if run.agent == agent and run.error is None]

    def returns(self, agent: str) -> Floats:
        """Discounted, shape (seeds, episodes)."""
        return np.array([run.returns for run in self.finished(agent)])

    def score(self, agent: str) -> Estimate:
        """The mean return, with its standard error across training seeds."""
        return Estimate.of(self.returns(agent).mean(axis=1))

    def difference(self, agent: str, other: str) -> Estimate:
        """agent - other, paired by seed and by episode. Its error counts both the seeds and the episodes."""
        ours, theirs = ({run.seed: run.returns for run in self.finished(name)} for name in (agent, other))
        paired = np.array([np.subtract(ours[seed], theirs[seed]) for seed in ours if seed in theirs])
        if not len(paired):
            raise InputError(f"{agent} and {other} finished no seed in common")
        parts = [Estimate.of(paired.mean(axis=axis)) for axis in (0, 1) if paired.shape[1 - axis] > 1]
        variance = sum(part.stderr**2 for part in parts) if parts else math.nan
        # Welch and Satterthwaite's degrees of freedom.
        spread = sum((part.stderr**2 / variance) ** 2 / (part.n - 1) for part in parts) if variance > 0 else 1
        return Estimate(float(paired.mean()), math.sqrt(variance), 1 + max(1, int(1 / spread + 1e-9)))

    def summary(self) -> list[dict[str, Any]]:
        """One row for each agent, as in summary.csv. Intervals are at 95%; differences are from the first agent."""
        return [self._row(agent) for agent in self.agents]

    def table(self) -> str:
        rows = self.summary()

        def interval(row: dict[str, Any], prefix: str) -> str:
            low, high = row[f"{prefix}low"], row[f"{prefix}high"]
            return "" if low is None else f"[{low:.2f}, {high:.2f}]" if abs(high) > 1 else f"[{low:.3g}, {high:.3g}]"

        def number(value: float | None) -> str:
            return "" if value is None else f"{value:.2f}" if abs(value) > 1 else f"{value:.3g}"

        columns = {
            "agent": [row["agent"] for row in rows],
            "return": [number(row["mean"]) for row in rows],
            "95% over seeds": [interval(row, "") for row in rows],
            f"minus {rows[0]['agent']}" if rows else "": [number(row["difference"]) for row in rows],
            "95% paired": [interval(row, "difference_") for row in rows],
            "of optimal": ["" if row["share_of_optimal"] is None else f"{row['share_of_optimal']:.1%}" for row in rows],
            "below optimal": [number(row["below_optimal"]) if row["share_of_optimal"] is None else "" for row in rows],
            "seeds": [str(row["seeds"]) for row in rows],
            "steps": [f"{row['steps']:,.0f}" for row in rows],
            "seconds": [f"{row['seconds']:.2f}" for row in rows],
        }
        lines = [format_table({name: cells for name, cells in columns.items() if any(cells)})] if rows else []
        return "\n".join(lines + [f"{run.agent}, seed {run.seed}, FAILED: {run.error}" for run in self.failures])

    def save(self, folder: PathLike) -> None:
        """Write results.json, which `load_comparison` reads, and summary.csv, runs.csv and curves.csv."""
        path = Path(folder)
        check_replaceable(path, self.settings)
        path.mkdir(parents=True, exist_ok=True)
        content = {"settings": self.settings, "versions": self.versions, "summary": self.summary()}
        runs = [asdict(run) for run in (*self.runs, *([self.optimal] if self.optimal else []))]
        write_document(path / "results.json", "comparison", content | {"has_optimal": bool(self.optimal), "runs": runs})
        context = {
            "env": self.settings["env"]["name"],
            "episodes": self.settings["episodes"],
            "factored_gym": self.versions["factored-gym"],
        }
        _write_csv(path / "summary.csv", [row | context for row in self.summary()])
        _write_csv(
            path / "runs.csv",
            [
                {
                    "agent": run.agent,
                    "seed": run.seed,
                    "mean": float(np.mean(run.returns)) if run.returns else None,
                }
                | {name: getattr(run, name) for name in ("undiscounted_mean", "steps", "seconds", "error")}
                for run in self.runs
            ],
        )
        points = [(run.agent, run.seed, *point) for run in self.runs for point in run.curve]
        _write_csv(
            path / "curves.csv",
            [dict(zip(("agent", "seed", "steps", "seconds", "mean"), own, strict=True)) for own in points],
        )

    def plot(self, path: PathLike, against: str = "steps") -> None:
        """Learning curves against "steps" or "seconds", with the agents that do not learn as lines."""
        from factored_gym.drawing.plots import plot_comparison

        check_choice("against", against, ["steps", "seconds"])
        plot_comparison(self, path, against)

    def __str__(self) -> str:
        return self.table()

    def __repr__(self) -> str:
        runs = f"{len(self.runs)} runs, {len(self.failures)} failed"
        return f"Comparison({self.settings['env']['name']}: {', '.join(self.agents)}; {runs})"

    def _row(self, agent: str) -> dict[str, Any]:
        runs, score, first = self.finished(agent), self.score(agent), self.agents[0]
        shares_seeds = {run.seed for run in runs} & {run.seed for run in self.finished(first)}
        difference = (
            self.difference(agent, first) if shares_seeds and agent != first else Estimate(math.nan, math.nan, 1)
        )
        best = float(np.mean(self.optimal.returns)) if self.optimal else math.nan
        row = {
            "agent": agent,
            "seeds": len(runs),
            "mean": score.mean,
            **dict(zip(("low", "high"), score.interval(), strict=True)),
            "episode_stderr": Estimate.of(self.returns(agent).mean(axis=0)).stderr,
            "difference": difference.mean,
            **dict(zip(("difference_low", "difference_high"), difference.interval(), strict=True)),
            "share_of_optimal": score.mean / best if best > 0 and score.mean >= 0 else math.nan,
            "below_optimal": best - score.mean,
            "steps": float(np.mean([run.steps for run in runs])),
            "seconds": float(np.mean([run.seconds for run in runs])),
        }
        return {key: None if isinstance(value, float) and math.isnan(value) else value for key, value in row.items()}


def load_comparison(path: PathLike) -> Comparison:
    """Read a comparison's results.json, or the folder that holds it."""
    file = Path(path) / "results.json" if Path(path).is_dir() else Path(path)
    settings, versions, has_optimal, entries = read_document(
        file, "comparison", "settings", "versions", "has_optimal", "runs"
    )
    try:
        runs = [run_from(entry, settings["episodes"], file) for entry in entries]
        optimal = runs.pop() if has_optimal else None
    except (LookupError, TypeError) as error:
        raise FileFormatError(f"{file} is damaged ({type(error).__name__}: {error})") from None
    return Comparison(settings, versions, tuple(runs), optimal)


def _write_csv(path: Path, rows: list[dict[str, Any]]) -> None:
    def as_text(cell: Any) -> Any:
        # A spreadsheet would run such text as a formula.
        is_risky = isinstance(cell, str) and (cell.lstrip()[:1] in tuple("=+-@") or cell[:1] in ("\t", "\r"))
        return "'" + cell if is_risky else cell

    text = io.StringIO()
    csv.writer(text).writerows([*map(list, rows[:1]), *(map(as_text, row.values()) for row in rows)])
    write_text(path, text.getvalue())

"""The folder in which a comparison keeps its settings and each finished run."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

from factored_gym.comparison.jobs import REFERENCE, Run
from factored_gym.support.errors import FileFormatError, InputError
from factored_gym.support.files import PathLike, check_writable, decode, parse_document, write_text

VERSION = 2
_OUTPUTS = (
    "results.json",
    "summary.csv",
    "runs.csv",
    "curves.csv",
    "curves_steps.png",
    "curves_time.png",
    "sweep.csv",
    "sweep.png",
    "runs",
)


def write_document(path: Path, kind: str, content: dict[str, Any]) -> None:
    """Write JSON with a header that names its kind and version."""
    document = {"format": f"factored-gym {kind}", "version": VERSION} | content
    lines = ",\n".join(f" {json.dumps(key)}: {_layout(key, part)}" for key, part in document.items())
    write_text(path, "{\n" + lines + "\n}\n")


def _layout(key: str, part: Any) -> str:
    if key == "runs":  # thousands of returns each: one run to a line
        return "[\n" + ",\n".join(f"  {json.dumps(run, allow_nan=False)}" for run in part) + "\n ]"
    return json.dumps(part, indent=None if key == "run" else 1, allow_nan=False).replace("\n", "\n ")


def read_document(path: Path, kind: str, *keys: str) -> list[Any]:
    """The parts with these keys, of a file that `write_document` wrote."""
    document = parse_document(decode(path.read_bytes(), path), path, kind, VERSION)
    for key in keys:
        if key not in document:
            raise FileFormatError(f"{path}: the key {key!r} is missing")
    return [document[key] for key in keys]


def check_replaceable(folder: Path, settings: dict[str, Any]) -> None:
    """Refuse to put results beside the finished runs of another comparison."""
    record = folder / "settings.json"
    if record.exists() and (folder / "runs").is_dir():
        (earlier,) = read_document(record, "comparison settings", "settings")
        _refuse_difference(folder, earlier, json.loads(json.dumps(settings)))


def run_from(entry: Any, episodes: int, path: Path) -> Run:
    """A checked run, from its JSON in the file `path`."""
    try:
        run = Run(**entry)
        numbers = [run.steps, run.seconds, *run.returns, *(number for point in run.curve for number in point)]
        numbers += [number for counts in run.measures.values() for number in counts]
        lengths = {len(run.returns), *map(len, run.measures.values())}
        if run.error is None and (lengths != {episodes} or not all(type(number) in (int, float) for number in numbers)):
            raise TypeError(f"expected {episodes} returns, all numbers")
    except (AttributeError, TypeError) as error:
        raise FileFormatError(f"{path} holds a damaged run: {error}") from None
    return run


class Folder:
    """Opens `path` for these settings: makes it, or checks that it was made with the same ones.

    `optimal_horizon` is the time limit that the optimal policy plans for, if any. It is part of that run's file name,
    so that a policy which was optimal for endless episodes is never taken for it.
    """

    def __init__(self, path: PathLike, settings: dict[str, Any], optimal_horizon: int | None) -> None:
        self.path, self._settings = Path(path), settings
        self._optimal_name = "optimal.json" if optimal_horizon is None else f"optimal-{optimal_horizon}-steps.json"
        record = self.path / "settings.json"
        if record.exists():
            (earlier,) = read_document(record, "comparison settings", "settings")
            self._check_same(earlier, json.loads(json.dumps(settings)))
        elif taken := [name for name in _OUTPUTS if (self.path / name).exists()]:
            raise InputError(f"{path} already has a {taken[0]} that is not from a comparison; choose another folder")
        self.path.mkdir(parents=True, exist_ok=True)
        write_document(record, "comparison settings", {"settings": settings})
        (self.path / "runs").mkdir(exist_ok=True)
        for output in (self._path_of(REFERENCE, 0), *(self.path / name for name in _OUTPUTS if name != "runs")):
            check_writable(output)

    def load(self, agent: str, seed: int) -> Run | None:
        """The finished run, if there is one."""
        path = self._path_of(agent, seed)
        if not path.exists():
            return None
        try:
            return run_from(read_document(path, "comparison run", "run")[0], self._settings["episodes"], path)
        except FileFormatError as error:
            raise FileFormatError(f"{error}. Delete that file to repeat its run") from None

    def save(self, run: Run) -> None:
        """Keep a finished run."""
        write_document(self._path_of(run.agent, run.seed), "comparison run", {"run": asdict(run)})

    def _check_same(self, earlier: Any, now: dict[str, Any]) -> None:
        """An agent that has finished no run may change, so that one that failed can be mended."""
        agents = earlier.get("agents") if isinstance(earlier, dict) else None
        if isinstance(agents, dict) and agents.keys() == now["agents"].keys():
            for name in agents:
                if not any(self._path_of(name, seed).exists() for seed in now["seeds"]):
                    agents[name] = now["agents"][name]
        _refuse_difference(self.path, earlier, now)

    def _path_of(self, agent: str, seed: int) -> Path:
        # Agents' names are the user's, and need not be fit for a file name.
        names = sorted(self._settings["agents"])
        name = self._optimal_name if agent == REFERENCE else f"agent{names.index(agent)}-seed{seed}.json"
        return self.path / "runs" / name


def _refuse_difference(folder: Path, earlier: Any, now: Any) -> None:
    if difference := _first_difference(earlier, now, ""):
        raise InputError(f"{folder} holds a comparison with other settings ({difference}); choose another folder")


def _first_difference(earlier: Any, now: Any, where: str) -> str | None:
    if not (isinstance(earlier, dict) and isinstance(now, dict)):
        return None if earlier == now else f"{where} was {earlier!r}, and is now {now!r}"
    if earlier.keys() != now.keys():
        return f"{where or 'the settings'} had {list(earlier)}, and now {list(now)}"
    return next(
        filter(None, (_first_difference(earlier[key], now[key], f"{where}.{key}".lstrip(".")) for key in now)),
        None,
    )

"""What the measuring scripts share: timing, fresh processes, and writing tables into the docs."""

import argparse
import csv
import multiprocessing
import os
import platform
import re
import resource
import sys
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any

DOCS = Path(__file__).resolve().parent.parent / "docs"


def best_seconds(work: Callable[[], Any], repeats: int = 5) -> float:
    """The fastest of several runs is the one that other processes disturbed least."""
    times = []
    for _ in range(repeats):
        started = time.perf_counter()
        work()
        times.append(time.perf_counter() - started)
    return min(times)


def in_fresh_process(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """The result, and the process's peak resident memory in MiB."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()


def _with_peak(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    result, status = function(*arguments), Path("/proc/self/status")
    if status.exists():  # on Linux, getrusage would also count the parent's size at the fork
        return result, int(status.read_text().split("VmHWM:")[1].split()[0]) / 1024
    return result, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 1024)


def kept_row(name: str, key: dict[str, Any], measure: Callable[[], dict[str, Any]]) -> dict[str, str]:
    """The row with this key from a file beside the scripts. If there is none, it is measured and added."""
    path = Path(__file__).with_name(name)
    rows = list(csv.DictReader(path.read_text("utf-8").splitlines(), delimiter="\t")) if path.exists() else []
    for row in rows:
        if all(row[column] == str(cell) for column, cell in key.items()):
            return row
    row = {column: str(cell) for column, cell in (key | measure()).items()}
    with path.open("a", encoding="utf-8") as file:
        if not file.tell():
            file.write("\t".join(row) + "\n")
        file.write("\t".join(row.values()) + "\n")
    print(*row.values(), sep="  ", file=sys.stderr)
    return row


def machine() -> str:
    """The hardware and the versions, in a sentence."""
    cpuinfo = Path("/proc/cpuinfo")
    named = re.search(r"model name\s*: (.*)", cpuinfo.read_text()) if cpuinfo.exists() else None
    packages = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "gymnasium"))
    processor = named[1] if named else platform.machine()
    return f"{processor}, {os.cpu_count()} cores, {platform.system()}; Python {platform.python_version()}, {packages}."


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    """In Markdown."""
    return "\n".join("| " + " | ".join(map(str, row)) + " |" for row in [header, ["---"] * len(header), *rows])


def publish(page: str, name: str, text: str, write: bool) -> None:
    """Print the text; with `write`, also put it between the page's markers of that name."""
    encoding = sys.stdout.encoding or "utf-8"  # a Windows console lacks some of the tables' symbols
    print(f"{text}\n".encode(encoding, "replace").decode(encoding), flush=True)
    if write:
        before, rest = (DOCS / page).read_text("utf-8").split(f"<!-- {name} -->")
        after = rest.split("<!-- end -->", 1)[1]
        (DOCS / page).write_text(f"{before}<!-- {name} -->\n{text}\n<!-- end -->{after}", "utf-8")


def run_sections(description: str, sections: dict[str, Callable[[bool], None]]) -> None:
    """The scripts' command line: run the sections that it names."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("sections", nargs="*", help=f"any of {', '.join(sections)}; all by default")
    parser.add_argument("--write", action="store_true", help="update the docs; otherwise pictures go to results/")
    options = parser.parse_args()
    if strangers := set(options.sections) - set(sections):
        parser.error(f"unknown section {strangers.pop()!r}")
    print(machine(), end="\n\n")
    for name in options.sections or sections:
        sections[name](options.write)


def picture_path(name: str, write: bool) -> Path:
    """In the docs with `write`, and otherwise in results/."""
    folder = DOCS / "images" if write else Path("results")
    folder.mkdir(exist_ok=True)
    print(f"picture: {folder / name}")
    return folder / name

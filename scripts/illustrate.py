"""Runs the docs' Python examples, and renews what the pages show of them: printed output, pictures and notebooks."""

import argparse
import io
import json
import re
import shutil
import tempfile
from contextlib import chdir, redirect_stdout
from pathlib import Path

from measuring import DOCS

BLOCK = re.compile(r"(?:<!-- (\w+) -->\n)?```(\w+)\n(.*?)```", re.DOTALL)


def illustrate(page: Path) -> None:
    """A block after `<!-- printed -->` gets what the one before it prints. Pictures that the page shows are kept."""
    text, names, printed = page.read_text("utf-8"), dict[str, object](), ""

    def renewed(block: re.Match[str]) -> str:
        nonlocal printed
        mark, language, code = block.groups()
        if mark == "printed":
            return f"<!-- printed -->\n```{language}\n{printed}```"
        if language == "python":
            with redirect_stdout(io.StringIO()) as output:
                exec(compile(code, str(page), "exec"), names)
            printed = output.getvalue()
        return block[0]

    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        page.write_text(BLOCK.sub(renewed, text), "utf-8")
        for picture in Path(folder).glob("*.png"):
            if f"images/{picture.name})" in text:
                shutil.copy(picture, DOCS / "images")
    if (notebook := page.with_suffix(".ipynb")).exists():
        notebook.write_text(notebook_of(text), "utf-8")


def notebook_of(text: str) -> str:
    """The same page as cells, which show their own output and pictures when they are run."""
    cells: list[dict[str, object]] = []
    for number, part in enumerate(re.split(r"```python\n(.*?)```", text, flags=re.DOTALL)):
        source = part if number % 2 else re.sub(r"<!-- printed -->\n```.*?```|!\[.*?\)", "", part, flags=re.DOTALL)
        kind: dict[str, object] = {"cell_type": "markdown"}
        if number % 2:
            kind = {"cell_type": "code", "execution_count": None, "outputs": []}
        if lines := source.strip().splitlines(keepends=True):
            cells.append({"id": f"cell-{number}", "metadata": {}, "source": lines, **kind})
    kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
    return (
        json.dumps({"cells": cells, "metadata": {"kernelspec": kernel}, "nbformat": 4, "nbformat_minor": 5}, indent=1)
        + "\n"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, help="by default, the gallery, and all that show printed output")
    pages = [page.resolve() for page in parser.parse_args().pages]
    printing = [page for page in sorted(DOCS.rglob("*.md")) if "<!-- printed -->" in page.read_text("utf-8")]
    for page in pages or [DOCS / "gallery.md", *printing]:
        print(page)
        illustrate(page)


if __name__ == "__main__":
    main()

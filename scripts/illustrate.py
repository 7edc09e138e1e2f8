"""Runs the docs' Python examples, and renews what the pages show of them: printed output and pictures."""

import argparse
import io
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


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("pages", nargs="*", type=Path, help="by default, all that show printed output")
    pages = [page.resolve() for page in parser.parse_args().pages]
    for page in pages or [page for page in sorted(DOCS.rglob("*.md")) if "<!-- printed -->" in page.read_text("utf-8")]:
        print(page)
        illustrate(page)


if __name__ == "__main__":
    main()

"""Reading text as people save it, and writing files whole or not at all."""

import codecs
import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

from factored_gym.support.errors import FileFormatError

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> None:
    """Fail now, not after the work whose result was to be saved."""
    target = Path(path)
    if target.is_dir():
        raise IsADirectoryError(f"cannot write {target}: it is a folder")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"cannot write {target}: there is no folder {target.parent}")


@contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """A binary file that replaces `path` only once it has been written completely."""
    check_writable(path)
    target = Path(path).resolve()
    partial = target.with_name(f".{secrets.token_hex(6)}.partial")
    try:
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)
        partial.replace(target)
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8, whole or not at all."""
    with atomic_write(path) as file:
        file.write(text.encode("utf-8"))


def decode(data: bytes, source: object, fallback: str | None = None) -> str:
    """Text in UTF-8, UTF-16 or UTF-32, with or without a byte-order mark, with plain line ends."""
    encoding = json.detect_encoding(data)
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        if fallback is None:
            line = data.count(b"\n", 0, error.start) + 1
            raise FileFormatError(
                f"{source}, line {line}: not {encoding.upper()} text; is it a text file, saved as UTF-8?"
            ) from None
        text = data.removeprefix(codecs.BOM_UTF8).decode(fallback)
    return text.lstrip("\ufeff").replace("\r\n", "\n").replace("\r", "\n")


def parse_document(text: str, source: object, kind: str, version: int) -> dict[str, Any]:
    """A JSON object that declares itself a factored-gym `kind` of at most this version."""

    def without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        entries = dict(pairs)
        if len(entries) < len(pairs):
            keys = [key for key, _ in pairs]
            repeated = next(key for key in keys if keys.count(key) > 1)
            raise FileFormatError(f"{source}: the key {repeated!r} is repeated")
        return entries

    try:
        document = json.loads(text, object_pairs_hook=without_repeats)
    except json.JSONDecodeError as error:
        raise FileFormatError(
            f"{source}, line {error.lineno}, column {error.colno}: truncated or not JSON ({error.msg})"
        ) from None
    except RecursionError:
        raise FileFormatError(f"{source} is nested too deeply to be a factored-gym {kind}") from None
    expected = f"factored-gym {kind}"
    if not isinstance(document, dict) or document.get("format") != expected:
        raise FileFormatError(f'{source} is not a {expected} file: expected "format": "{expected}"')
    found = document.get("version")
    if type(found) is float and found.is_integer():  # as some JSON libraries write every number
        found = document["version"] = int(found)
    if type(found) is not int or found < 1:
        raise FileFormatError(f'{source}: "version" must be a positive integer, got {found!r}')
    if found > version:
        raise FileFormatError(
            f"{source} has format version {found}, newer than this release reads ({version}); upgrade factored-gym"
        )
    return document


def expect(holds: object, what: str) -> None:
    """For a file's reader, which reports a ValueError as damage: raises one unless the condition holds."""
    if not holds:
        raise ValueError(f"expected {what}")

"""Reading text as people save it, and writing files whole or not at all."""

import codecs
import itertools
import json
import os
import secrets
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

from factored_gym.support.errors import FileFormatError

PathLike = str | os.PathLike[str]

_PARTIAL = ".partial"
_SHARED_NUMBERS = 256  # a table repeats a few, mostly 0.0, and each float that is not shared takes 32 bytes


def check_writable(path: PathLike) -> None:
    """Raise now the OSError that writing would, not after the work whose result was to be saved."""
    with _under_the_given_name(path):
        probe = _partial_beside(_target_of(path))
        probe.touch(exist_ok=False)  # only trying tells of a read-only disk, or of a folder's access list
        probe.unlink()


@contextmanager
def atomic_write(path: PathLike) -> Iterator[IO[bytes]]:
    """A binary file that replaces `path` only once it has been written completely."""
    with _under_the_given_name(path):
        target = _target_of(path)
        partial = _partial_beside(target)
        file = partial.open("xb")
        try:
            with file:
                yield file
                file.flush()
                os.fsync(file.fileno())
            if target.exists():
                partial.chmod(target.stat().st_mode)
            partial.replace(target)
        finally:
            partial.unlink(missing_ok=True)


def unused_name(path: PathLike, tag: str) -> Path:
    """A name beside `path` that nothing has yet: plan.TAG.npz, then plan.TAG-2.npz and so on."""
    given = Path(path)
    tags = (tag if number == 1 else f"{tag}-{number}" for number in itertools.count(1))
    names = (given.with_name(f"{given.stem}.{each}{given.suffix}") for each in tags)
    return next(name for name in names if not os.path.lexists(name))


def _target_of(path: PathLike) -> Path:
    """The file behind any links, if a new one may take its place."""
    name = os.fspath(path)
    if not name:
        raise FileNotFoundError("cannot write a file without a name")
    if os.path.isdir(name) or name.endswith(("/", os.sep)):
        raise IsADirectoryError(f"cannot write {name}: it is a folder")
    target = Path(os.path.realpath(name))
    try:
        mode = os.stat(name).st_mode
    except (FileNotFoundError, NotADirectoryError):
        if not target.parent.is_dir():
            folder = target.parent if os.path.islink(name) else Path(name).parent
            raise FileNotFoundError(f"cannot write {name}: there is no folder {folder}") from None
        return target
    if not stat.S_ISREG(mode):
        raise OSError(f"cannot write {name}: it is a pipe or a device, not a regular file")
    if not os.access(name, os.W_OK):
        raise PermissionError(f"cannot write {name}: it is read-only")
    return target


def _partial_beside(target: Path) -> Path:
    return target.with_name(f".{secrets.token_hex(6)}{_PARTIAL}")


@contextmanager
def _under_the_given_name(path: PathLike) -> Iterator[None]:
    """The system's errors name the partial file, or none, as when the disk is full."""
    try:
        yield
    except OSError as error:
        if error.errno is None or not str(error.filename or _PARTIAL).endswith(_PARTIAL):
            raise
        raise OSError(error.errno, error.strerror, os.fspath(path)) from None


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
        document = json.loads(text, object_pairs_hook=without_repeats, parse_float=lru_cache(_SHARED_NUMBERS)(float))
    except json.JSONDecodeError as error:
        raise FileFormatError(
            f"{source}, line {error.lineno}, column {error.colno}: truncated or not JSON ({error.msg})"
        ) from None
    except FileFormatError:
        raise
    except ValueError:  # Python reads no integer of thousands of digits
        raise FileFormatError(f"{source} is damaged: it has a number of thousands of digits") from None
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

"""Prints on any console: what its encoding lacks is spelt out, and a warning is one plain line."""

import codecs
import io
import sys
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from factored_gym.support.checks import one_line

FAILED, MISTAKE, INTERRUPTED = 1, 2, 130
"""Exit codes."""

_ERROR_HANDLER = "factored_gym.spell_out"
_SPELLINGS = {"±": "+/-", "≥": ">=", "≤": "<=", "γ": "gamma", "×": "x", "−": "-", "…": "..."}


@contextmanager
def plain_output() -> Iterator[None]:
    """While it lasts, no character can make a `print` fail, and each warning is shown once, without its source."""
    shown = set[str]()

    def show(message: Warning | str, *details: object, **more: object) -> None:
        text = one_line(message).removeprefix("WARN: ")  # Gymnasium's prefix
        if text not in shown:
            shown.add(text)
            say("warning", text)

    codecs.register_error(_ERROR_HANDLER, _spell_out)
    with ExitStack() as stack:
        for stream in (sys.stdout, sys.stderr):
            if isinstance(stream, io.TextIOWrapper):
                stack.callback(stream.reconfigure, errors=stream.errors)
                stream.reconfigure(errors=_ERROR_HANDLER)
        stack.enter_context(warnings.catch_warnings())
        warnings.showwarning = show
        yield


def say(kind: str, message: object) -> None:
    """One line on stderr."""
    print(f"factored-gym: {kind}: {one_line(message)}", file=sys.stderr)


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    missing = error.object[error.start : error.end]
    return "".join(_SPELLINGS.get(character) or ascii(character)[1:-1] for character in missing), error.end

"""The limit on the memory that one model, plan or computation may ask for."""

import os
import re
import sys
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import ParamSpec, TypeVar

from factored_gym.support.checks import format_count
from factored_gym.support.errors import InputError, MemoryLimitError

ENVIRONMENT_VARIABLE = "FACTORED_GYM_MEMORY_LIMIT"
_DEFAULT = "2GiB"
_SHARE_OF_A_CAP = 0.5  # the rest is for Python, the libraries, and the pieces of work that are held together
_limit: int | None = None

_Arguments = ParamSpec("_Arguments")
_Result = TypeVar("_Result")


def get_memory_limit() -> int:
    """The most memory that one model, plan or computation may ask for.

    Returns:
        In bytes: the limit that was set, else $FACTORED_GYM_MEMORY_LIMIT, else 2 GiB or half of a cap on the
        process (`ulimit -v` or `-d`), whichever is less.

    Raises:
        InputError: If that variable holds no size.
    """
    if _limit is not None:
        return _limit
    given = os.environ.get(ENVIRONMENT_VARIABLE)
    return _parse(given) if given else min([_parse(_DEFAULT), *(int(_SHARE_OF_A_CAP * cap) for cap in _caps())])


def set_memory_limit(limit: int | str | None) -> None:
    """Set the most memory that one model, plan or computation may ask for.

    Args:
        limit: Bytes, or text such as "8GiB". None restores the default.

    Raises:
        InputError: If it is not a positive size.
    """
    global _limit
    _limit = None if limit is None else _parse(limit)


def fits_in_memory(n_bytes: int) -> bool:
    """Whether so much is within the limit."""
    return n_bytes <= get_memory_limit()


def require_memory(n_bytes: int, what: str, advice: str = "") -> None:
    """Raise MemoryLimitError if `what` needs more than the limit."""
    limit = get_memory_limit()
    if n_bytes > limit:
        raise MemoryLimitError(
            f"{what} would need {_format(int(n_bytes))}, over the memory limit of {_format(limit)}. "
            f"{advice}{' ' if advice else ''}"
            f"(Change the limit with fg.set_memory_limit or {ENVIRONMENT_VARIABLE}.)"
        )


def refuses_when_out_of_memory(work: Callable[_Arguments, _Result]) -> Callable[_Arguments, _Result]:
    """For an entry point: where the machine has less memory than the limit allows, the error is still our own."""

    @wraps(work)
    def guarded(*args: _Arguments.args, **kwargs: _Arguments.kwargs) -> _Result:
        try:
            return work(*args, **kwargs)
        except MemoryError as error:
            cause = f" ({error})" if str(error) else ""
        # Raised out here, so that the failed work's arrays are freed.
        raise MemoryLimitError(
            f"the machine ran out of memory in {work.__qualname__.removesuffix('.__init__')}{cause}. With a limit "
            f"below the present {_format(get_memory_limit())}, planners choose smaller methods or refuse early. "
            f"(Change it with fg.set_memory_limit or {ENVIRONMENT_VARIABLE}.)"
        )

    return guarded


def _caps() -> list[int]:
    if sys.platform == "win32":
        return []
    import resource

    caps = (resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA))
    return [cap for cap in caps if cap > 0]


def _parse(limit: object) -> int:
    return _parse_text(str(limit), repr(limit))


@lru_cache(maxsize=8)
def _parse_text(limit: str, shown: str) -> int:
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d+)?)\s*(?:([kmgt])(i?))?b?\s*", limit.lower())
    if not match or float(match[1]) <= 0:
        raise InputError(f"the memory limit must be a positive number of bytes or like '8GiB', got {shown}")
    power = "kmgt".index(match[2]) + 1 if match[2] else 0
    return int(float(match[1]) * (1024 if match[3] else 1000) ** power)


def _format(n_bytes: int) -> str:
    for power, unit in enumerate(["bytes", "KiB", "MiB", "GiB", "TiB", "PiB"]):
        if n_bytes < 1024 ** (power + 1):
            return f"{n_bytes / 1024**power:.4g} {unit}"
    return f"{format_count(n_bytes)} bytes"

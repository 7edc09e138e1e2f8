"""The limit on the memory that one model, plan or computation may ask for."""

import os
import re

from factored_gym.support.checks import format_count
from factored_gym.support.errors import InputError, MemoryLimitError

ENVIRONMENT_VARIABLE = "FACTORED_GYM_MEMORY_LIMIT"
_DEFAULT = "2GiB"
_limit: int | None = None


def get_memory_limit() -> int:
    """The most memory that one model, plan or computation may ask for.

    Returns:
        In bytes: the limit that was set, else $FACTORED_GYM_MEMORY_LIMIT, else 2 GiB.

    Raises:
        InputError: If that variable holds no size.
    """
    return _limit if _limit is not None else _parse(os.environ.get(ENVIRONMENT_VARIABLE) or _DEFAULT)


def set_memory_limit(limit: int | str | None) -> None:
    """Set the most memory that one model, plan or computation may ask for.

    Args:
        limit: Bytes, or text such as "8GiB". None restores the default.

    Raises:
        InputError: If it is not a positive size.
    """
    global _limit
    _limit = None if limit is None else _parse(limit)


def require_memory(n_bytes: int, what: str, advice: str = "") -> None:
    """Raise MemoryLimitError if `what` needs more than the limit."""
    limit = get_memory_limit()
    if n_bytes > limit:
        raise MemoryLimitError(
            f"{what} would need {_format(int(n_bytes))}, over the memory limit of {_format(limit)}. "
            f"{advice}{' ' if advice else ''}"
            f"(Change the limit with fg.set_memory_limit or {ENVIRONMENT_VARIABLE}.)"
        )


def _parse(limit: object) -> int:
    match = re.fullmatch(r"\s*(\d+\.?\d*(?:e\+?\d+)?)\s*(?:([kmgt])(i?))?b?\s*", str(limit).lower())
    if not match or float(match[1]) <= 0:
        raise InputError(f"the memory limit must be a positive number of bytes or like '8GiB', got {limit!r}")
    power = "kmgt".index(match[2]) + 1 if match[2] else 0
    return int(float(match[1]) * (1024 if match[3] else 1000) ** power)


def _format(n_bytes: int) -> str:
    for power, unit in enumerate(["bytes", "KiB", "MiB", "GiB", "TiB", "PiB"]):
        if n_bytes < 1024 ** (power + 1):
            return f"{n_bytes / 1024**power:.4g} {unit}"
    return f"{format_count(n_bytes)} bytes"

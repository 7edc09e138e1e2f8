"""Checks of plain arguments, worded the same way everywhere."""

import difflib
import inspect
import math
import re
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real
from typing import Any

from factored_gym.support.errors import InputError


def listing(names: Iterable[object], most: int = 8) -> str:
    """The first few names, quoted."""
    quoted = [repr(name) for name in names]
    rest = f" and {len(quoted) - most:,} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest


def unknown(kind: str, name: object, known: Iterable[object]) -> str:
    """A message about a name that does not exist, with the nearest one that does."""
    known = list(known)
    close = difflib.get_close_matches(str(name), [str(item) for item in known], n=1)
    hint = f" (did you mean {close[0]!r}?)" if close and close[0] != str(name) else ""
    return f"unknown {kind} {name!r}{hint}; expected one of {listing(known, 12)}"


def check_choice(name: str, value: object, choices: Iterable[object]) -> None:
    """Refuse a value that is not one of the choices, of the same type."""
    choices = list(choices)
    if not any(type(value) is type(choice) and value == choice for choice in choices):
        raise InputError(unknown(name, value, choices))


def check_integer(name: str, value: Any, minimum: int = 1) -> int:
    """The value as an int, if it is an integer of at least `minimum`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < minimum:
        raise InputError(f"{name} must be an integer of at least {minimum}, got {value!r}")
    return int(value)


def check_number(
    name: str, value: Any, low: float = -math.inf, high: float = math.inf, *, exclusive: bool = False
) -> float:
    """The value as a float, if it is finite and within the bounds."""
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    number = float(value) if is_number and abs(value) < 1e308 else math.nan
    if not math.isfinite(number) or not (low < number < high if exclusive else low <= number <= high):
        bounds = f"({low:g}, {high:g})" if exclusive else f"[{low:g}, {high:g}]"
        raise InputError(f"{name} must be a finite number in {bounds}, got {value!r}")
    return number


def check_seed(seed: Any) -> int | None:
    """None, or an integer that is not negative."""
    return None if seed is None else check_integer("seed", seed, 0)


def check_keywords(function: Callable[..., Any], keywords: Mapping[str, Any]) -> None:
    """Refuse a keyword that `function` does not take, and suggest the one that was meant."""
    parameters = inspect.signature(function).parameters
    if any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values()):
        return
    for name in keywords:
        if name not in parameters:
            raise InputError(unknown("argument", name, parameters))


def format_count(count: int) -> str:
    """A number of states, which may have thousands of digits."""
    if count < 10**9:
        return f"{count:,}"
    if count & (count - 1) == 0:
        return f"2^{count.bit_length() - 1}"
    exponent = math.floor(math.log10(count))
    return f"{10 ** (math.log10(count) - exponent):.1f}e{exponent}"


def one_line(message: object) -> str:
    """Without line breaks, or the colours that Gymnasium and pyRDDLGym put in their messages."""
    return " ".join(re.sub(r"\x1b\[\d*m", "", str(message)).split())

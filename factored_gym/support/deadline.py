"""A time limit that long computations look at now and then, so that a planner can stop with what it has."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_GRACE = 2.0  # seconds after an interrupt, to check the plan that is kept; a longer wait feels like a hang


class OutOfTimeError(Exception):
    """Raised inside a computation whose time is up. Whoever set the limit catches it."""


class Deadline:
    """Work stops `reserve` seconds before the end, which leaves time to finish."""

    def __init__(self, seconds: float | None) -> None:
        self.seconds, self.reserve, self.is_interrupted = seconds, 0.0, False
        self._ends = math.inf if seconds is None else time.perf_counter() + seconds

    @property
    def left(self) -> float:
        """The seconds until work stops."""
        return self._ends - self.reserve - time.perf_counter()

    def check(self) -> None:
        """Raises OutOfTimeError if the time is up."""
        if self._ends < math.inf and self.left <= 0:
            raise OutOfTimeError

    def keep(self, seconds: float) -> None:
        """Set the reserve."""
        self.reserve = _GRACE if self.is_interrupted and seconds else seconds

    def interrupt(self) -> None:
        """Stop the work now, and leave a moment to finish."""
        self._ends, self.reserve, self.is_interrupted = min(self._ends, time.perf_counter() + _GRACE), _GRACE, True


_NEVER = Deadline(None)
_current: ContextVar[Deadline] = ContextVar("deadline", default=_NEVER)


@contextmanager
def time_limit(seconds: float | None) -> Iterator[Deadline]:
    """Within the block `check_time` follows this limit. Without one, it can still be interrupted."""
    token = _current.set(Deadline(seconds))
    try:
        yield _current.get()
    finally:
        _current.reset(token)


@contextmanager
def share_of_time(share: float) -> Iterator[Deadline]:
    """Within the block, the limit is this share of the time that is left. An interrupt ends the outer one, too."""
    outer = _current.get()
    if share == 1 or outer.seconds is None:
        yield outer
        return
    with time_limit(share * outer.left) as inner:
        if outer.is_interrupted:
            inner.interrupt()
        try:
            yield inner
        finally:
            if inner.is_interrupted:
                outer.interrupt()


def current_deadline() -> Deadline:
    """The innermost one. Other threads do not inherit it."""
    return _current.get()


def check_time() -> None:
    """Raises OutOfTimeError if the innermost limit has passed."""
    _current.get().check()


def interrupt() -> bool:
    """For a handler of Ctrl-C: ask the planner that is at work to stop. False if there is none, or it was asked."""
    deadline = _current.get()
    if deadline is _NEVER or deadline.is_interrupted:
        return False
    deadline.interrupt()
    return True

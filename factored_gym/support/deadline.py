"""A time limit that long computations look at now and then, so that a planner can stop with what it has."""

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from factored_gym.support.errors import PlanningError

_GRACE = 2.0  # seconds after an interrupt, to check the plan that is kept; a longer wait feels like a hang


class OutOfTimeError(Exception):
    """Raised inside a computation whose time is up. Whoever set the limit catches it."""


class Deadline:
    """Work stops `reserve` seconds before the end, which leaves time to finish."""

    def __init__(self, seconds: float | None) -> None:
        self.seconds, self.reserve, self.is_interrupted = seconds, 0.0, False
        self._ends = math.inf if seconds is None else time.perf_counter() + seconds
        self.takes_interrupts: Deadline | None = self
        """The one that Ctrl-C ends while this is the innermost. None if stopping early would leave no result."""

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
_NEVER.takes_interrupts = None
_current: ContextVar[Deadline] = ContextVar("deadline", default=_NEVER)


@contextmanager
def time_limit(seconds: float | None) -> Iterator[Deadline]:
    """Within the block `check_time` follows this limit. Without one, it can still be interrupted.

    Inside another block, None is for work that must be finished however late it is: an interrupt ends the outer limit.
    """
    deadline, outer = Deadline(seconds), _current.get()
    if seconds is None and outer is not _NEVER:
        deadline.takes_interrupts = outer.takes_interrupts
    token = _current.set(deadline)
    try:
        yield deadline
    finally:
        _current.reset(token)


@contextmanager
def planning_time(seconds: float | None, failure: str, advice: str, *, anytime: bool) -> Iterator[Deadline]:
    """A planner's outermost limit. If it passes with no result, the error is PlanningError, or KeyboardInterrupt.

    Only an `anytime` planner, which has a best plan so far, is asked to stop by Ctrl-C. Others are just stopped.
    """
    with time_limit(seconds) as deadline:
        if not anytime:
            deadline.takes_interrupts = None
        try:
            yield deadline
        except OutOfTimeError:
            if deadline.is_interrupted:
                raise KeyboardInterrupt from None
            raise PlanningError(f"{failure} within time_limit={seconds:g} seconds. {advice}") from None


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
    deadline = _current.get().takes_interrupts
    if deadline is None or deadline.is_interrupted:
        return False
    deadline.interrupt()
    return True

"""How planners use the processor's cores.

BLAS gets one thread: its pools (NumPy and SciPy have one each) fight over the cores between the small
products of an iteration, and its rounding changes with their number. Large jobs are instead split into
independent blocks, so the result is the same on any number of threads.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import TypeVar

import numpy as np
import scipy.linalg  # noqa: F401  (loads SciPy's BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from factored_gym.support.deadline import check_time, current_deadline

Item = TypeVar("Item")
Result = TypeVar("Result")
_MOST_THREADS = 8  # more only queue for the interpreter's lock and for memory
_KEPT_BYTES = 30_000_000  # glibc adapts up to 32 MiB
_LEAST_BLOCKS = 6  # fewer are done before a pool of threads has started
_POLL_SECONDS = 0.1  # too short to be felt, and too long to cost anything


_lock, _holders = threading.Lock(), ExitStack()
_depth = 0
_thread_cap: ContextVar[int] = ContextVar("thread_cap", default=_MOST_THREADS)


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """The limit is process-wide, so it is lifted only when the last thread that asked for it leaves."""
    global _depth
    with _lock:
        if _depth == 0:
            _holders.enter_context(_controller().limit(limits=1, user_api="blas"))
        _depth += 1
    try:
        yield
    finally:
        with _lock:
            _depth -= 1
            if _depth == 0:
                _holders.close()


@contextmanager
def one_thread() -> Iterator[None]:
    """No threads at all, for runs that share the machine and whose times are compared."""
    token = _thread_cap.set(1)
    try:
        with single_threaded_blas():
            yield
    finally:
        _thread_cap.reset(token)


def map_blocks(function: Callable[[Item], Result], blocks: Sequence[Item], least: int = _LEAST_BLOCKS) -> list[Result]:
    """`map`, on several threads if there are at least `least` blocks. $OMP_NUM_THREADS caps them."""
    n_threads, deadline = min(available_threads(), len(blocks)), current_deadline()
    is_abandoned = False

    def work_through(share: Sequence[Item]) -> list[Result]:
        results = []
        for block in share:
            if is_abandoned:
                break
            deadline.check()
            results.append(function(block))
        return results

    if n_threads < 2 or len(blocks) < least:
        return work_through(blocks)
    shares = [blocks[len(blocks) * k // n_threads : len(blocks) * (k + 1) // n_threads] for k in range(n_threads)]
    with ThreadPoolExecutor(n_threads - 1) as pool:
        others = [pool.submit(work_through, share) for share in shares[1:]]
        try:
            return work_through(shares[0]) + [result for other in others for result in other.result()]
        finally:  # after an error or Ctrl-C, the pool would wait for the other threads' whole shares
            is_abandoned = True


def interruptibly(function: Callable[[], Result]) -> Result:
    """Make a long call into compiled code on a thread of its own, so that Ctrl-C and the time limit end the wait.

    Nothing can stop the call itself. It then runs on unheeded, until it or the process ends.
    """
    outcome = Future[Result]()

    def call() -> None:
        try:
            outcome.set_result(function())
        except BaseException as error:
            outcome.set_exception(error)

    check_time()
    thread = threading.Thread(target=call, daemon=True)
    thread.start()
    while not wait([outcome], _POLL_SECONDS).done:
        check_time()
    thread.join()
    return outcome.result()


def keep_freed_memory() -> None:
    """Spare a loop over arrays of some megabytes a third of its time.

    glibc gives such arrays back to the system, and faults their pages in again, until it has seen a larger one freed.
    """
    np.empty(_KEPT_BYTES, dtype=np.uint8)


def available_threads() -> int:
    """How many cores a planner may use."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cap = os.environ.get("OMP_NUM_THREADS", "")
    return min(cores, _thread_cap.get(), int(cap) if cap.isdigit() else _MOST_THREADS)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()

"""Sends jobs to local processes or to any executor, and yields their runs as they finish.

Jobs travel as bytes and runs come back as values, so workers need no shared disk.
"""

import multiprocessing
import os
import signal
import threading
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import (
    FIRST_COMPLETED,
    BrokenExecutor,
    Executor,
    Future,
    ProcessPoolExecutor,
    ThreadPoolExecutor,
    as_completed,
    wait,
)
from contextlib import ExitStack
from multiprocessing.connection import Connection

import cloudpickle

from factored_gym.comparison.jobs import Job, Run
from factored_gym.support.errors import InputError

_WORKER_DIED = 'the worker died. (A script that uses jobs= needs `if __name__ == "__main__":`.)'
_EXECUTOR_BROKE = "a worker died, perhaps in another run, and broke the executor; with jobs=, a crash costs one run"


def on_executor(executor: Executor, jobs: Sequence[Job]) -> Iterator[Run]:
    """A run for every job, failed if the executor lost it."""
    futures: dict[Future[Run], Job] = {}
    try:
        for job in jobs:
            futures[_submit(executor, job)] = job
        for future in as_completed(futures):
            yield _outcome(future, futures[future], _EXECUTOR_BROKE)
    finally:
        for future in futures:
            future.cancel()


def on_processes(n_processes: int, jobs: Sequence[Job]) -> Iterator[Run]:
    """A crash breaks a whole pool. So each process is a pool of its own, and one that dies is replaced."""
    # Forking a process whose BLAS or torch threads are running can deadlock.
    context = multiprocessing.get_context("spawn")
    listener, alive = context.Pipe(duplex=False)
    waiting = deque(jobs)
    idle: list[Executor] = []
    running: dict[Future[Run], tuple[Job, Executor]] = {}
    with ExitStack() as pools, listener, alive:  # on an error the pipe closes first, which ends the workers at once
        while waiting or running:
            while waiting and len(running) < n_processes:
                if not idle:
                    idle.append(pools.enter_context(ProcessPoolExecutor(1, context, _start_worker, (listener,))))
                job, pool = waiting.popleft(), idle.pop()
                running[_submit(pool, job)] = job, pool
            for future in wait(running, return_when=FIRST_COMPLETED).done:
                job, pool = running.pop(future)
                if not isinstance(future.exception(), BrokenExecutor):
                    idle.append(pool)
                yield _outcome(future, job, _WORKER_DIED)
        pools.close()


def run_pickled(job: bytes) -> Run:
    """What a worker does."""
    return cloudpickle.loads(job).run()


def _submit(executor: Executor, job: Job) -> Future[Run]:
    """A job that cannot be sent, for instance because it does not pickle, gives a future that has failed."""
    try:
        if isinstance(executor, ThreadPoolExecutor):
            return executor.submit(job.run)
        future = executor.submit(run_pickled, cloudpickle.dumps(job))
    except Exception as error:
        failed: Future[Run] = Future()
        failed.set_exception(error)
        return failed
    if not isinstance(future, Future):
        raise InputError(f"{executor!r} is no concurrent.futures executor: its submit() returns {type(future)}")
    return future


def _outcome(future: Future[Run], job: Job, if_broken: str) -> Run:
    try:
        return future.result()
    except BrokenExecutor:
        return job.failure(RuntimeError(if_broken))
    except Exception as error:
        return job.failure(error)


def _start_worker(listener: Connection) -> None:
    """Ctrl-C is the parent's business. When the parent lets go of the pipe, or is killed, its workers end."""

    def end_with_parent() -> None:
        listener.poll(None)
        os._exit(0)

    os.environ["OMP_NUM_THREADS"] = "1"
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()

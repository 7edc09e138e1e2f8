"""Sends jobs to processes or a cluster, and yields their runs as they finish."""

import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator, Sequence
from concurrent.futures import BrokenExecutor, Executor, ProcessPoolExecutor, ThreadPoolExecutor, as_completed
from typing import Any

import cloudpickle

from factored_gym.comparison.jobs import Job, Run
from factored_gym.support.errors import InputError
from factored_gym.support.extras import import_extra

_CONNECT_SECONDS = 10


def on_executor(executor: Executor, jobs: Sequence[Job], broken: list[Job] | None = None) -> Iterator[Run]:
    """Jobs travel as bytes and runs come back as values, so workers need no shared disk.

    Jobs that were lost with a crashed pool go to `broken`, if that is given.
    """
    futures = {}
    try:
        for job in jobs:
            try:
                if isinstance(executor, ThreadPoolExecutor):
                    futures[executor.submit(job.run)] = job
                else:
                    futures[executor.submit(_run_pickled, cloudpickle.dumps(job))] = job
            except Exception as error:
                yield from _lost(job, error, broken)
        for future in as_completed(futures):
            try:
                run = future.result()
            except Exception as error:
                yield from _lost(futures[future], error, broken)
            else:
                yield run
    finally:
        for future in futures:
            future.cancel()


def on_processes(n_processes: int, jobs: Sequence[Job]) -> Iterator[Run]:
    """A crash breaks a whole pool, so its jobs are tried again one to a pool, and only the culprit fails."""
    broken: list[Job] = []
    yield from _on_pool(n_processes, jobs, broken)
    for job in broken:
        yield from _on_pool(1, [job], None)


def on_cluster(address: str, jobs: Sequence[Job]) -> Iterator[Run]:
    distributed = import_extra("distributed", "cluster")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address!r}: {error}") from None
    with client:
        yield from on_executor(client.get_executor(pure=False), jobs)


def _on_pool(n_processes: int, jobs: Sequence[Job], broken: list[Job] | None) -> Iterator[Run]:
    # Forking a process whose BLAS or torch threads are running can deadlock.
    context = multiprocessing.get_context("spawn")
    listener, alive = context.Pipe(duplex=False)
    with ProcessPoolExecutor(n_processes, context, _start_worker, (listener,)) as pool, listener, alive:
        yield from on_executor(pool, jobs, broken)
        pool.shutdown()


def _start_worker(listener: Any) -> None:
    """Ctrl-C is the parent's business. When the parent lets go of the pipe, or is killed, its workers end."""

    def end_with_parent() -> None:
        listener.poll(None)
        os._exit(0)

    os.environ["OMP_NUM_THREADS"] = "1"
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=end_with_parent, daemon=True).start()


def _run_pickled(job: bytes) -> Run:
    return cloudpickle.loads(job).run()


def _lost(job: Job, error: Exception, broken: list[Job] | None) -> Iterator[Run]:
    if not isinstance(error, BrokenExecutor):
        yield job.failure(error)
    elif broken is not None:
        broken.append(job)
    else:
        yield job.failure(
            RuntimeError('the worker died. (A script that uses jobs= needs `if __name__ == "__main__":`.)')
        )

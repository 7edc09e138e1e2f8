"""Runs jobs on a Dask cluster, so that a worker's death costs only the run that it held.

Left to itself, Dask would repeat the finished runs that a dead worker stored, count the death against every job
queued there, and wait for ever once no worker is left. So each worker gets one job at a time, tied to its address.
"""

import sys
import time
from collections import Counter
from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from typing import Any

import cloudpickle

from factored_gym.comparison.executors import run_pickled
from factored_gym.comparison.jobs import Job, Run
from factored_gym.support.errors import InputError
from factored_gym.support.extras import import_extra

SECONDS_WITHOUT_WORKERS = 30.0
"""After so long without any worker, the remaining runs fail. A nanny restarts one in a few seconds."""

_CONNECT_SECONDS = 10  # a scheduler that is up answers at once
_POLL_SECONDS = 0.05  # short beside any run, and no load for a scheduler
_ATTEMPTS = 2  # a worker may be taken away through no fault of its run, but hardly twice
_RESUME = "Run the comparison again; with an output folder it resumes"


def on_cluster(address: Any, jobs: Sequence[Job]) -> Iterator[Run]:
    """A run for every job, from the scheduler at this address or of this cluster. `InputError` if there is none."""
    distributed = import_extra("distributed", "cluster")
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, TypeError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address!r}: {error}") from None
    with client:
        yield from on_client(client, jobs)


def client_of(executor: object) -> Any:
    """A Dask client, or the one behind its `get_executor()` unless that chooses its workers or retries; else None."""
    if isinstance(executor, getattr(sys.modules.get("distributed"), "Client", ())):
        return executor
    if not type(executor).__module__.startswith("distributed.") or set(getattr(executor, "_kwargs", ())) - {"pure"}:
        return None
    return getattr(executor, "_client", None)


def on_client(client: Any, jobs: Sequence[Job]) -> Iterator[Run]:
    """A run for every job. Those that are left when the workers or the scheduler are gone have failed."""
    dispatcher, last_seen = _Dispatcher(client, jobs), time.monotonic()
    try:
        while dispatcher.unfinished:
            workers = _workers(client)
            yield from dispatcher.collect(workers or set())
            if workers:
                last_seen = time.monotonic()
                yield from dispatcher.hand_out(workers)
            elif workers is None or time.monotonic() - last_seen > SECONDS_WITHOUT_WORKERS:
                deserted = f"the Dask cluster has had no workers for {SECONDS_WITHOUT_WORKERS:g} s"
                error = RuntimeError(f"{'the Dask scheduler is gone' if workers is None else deserted}. {_RESUME}")
                yield from (job.failure(error) for job in dispatcher.unfinished)
                return
            time.sleep(_POLL_SECONDS)
    finally:
        dispatcher.release()


def _workers(client: Any) -> set[str] | None:
    """Their addresses; None if the scheduler does not answer."""
    if client.status != "running":
        return None
    try:
        return set(client.nthreads())
    except Exception:  # which one depends on how far the client has got in noticing
        return None


class _Dispatcher:
    def __init__(self, client: Any, jobs: Sequence[Job]) -> None:
        self._client, self._waiting = client, list(jobs)
        self._killed_worker = import_extra("distributed", "cluster").KilledWorker
        self._running: dict[str, tuple[Job, Any]] = {}
        self._losses: Counter[tuple[str, int]] = Counter()

    @property
    def unfinished(self) -> list[Job]:
        return [*(job for job, _ in self._running.values()), *self._waiting]

    def hand_out(self, workers: set[str]) -> Iterator[Run]:
        """Give each idle worker a job. Yields the failures of those that cannot be sent."""
        for worker in sorted(workers - self._running.keys())[: len(self._waiting)]:
            job = self._waiting.pop(0)
            try:
                future = self._client.submit(run_pickled, cloudpickle.dumps(job), workers=[worker], pure=False)
                self._running[worker] = job, future
            except Exception as error:
                yield job.failure(error)

    def collect(self, workers: set[str]) -> Iterator[Run]:
        """The runs that have ended. Each is fetched and released at once, so that it is never computed again."""
        for worker, (job, future) in list(self._running.items()):
            if worker in workers and not future.done():
                continue
            try:
                run = future.result(timeout=_CONNECT_SECONDS) if worker in workers else self._lose(job)
            except (self._killed_worker, CancelledError, OSError):
                run = self._lose(job)
            except Exception as error:
                run = job.failure(error)
            del self._running[worker]
            future.release()
            if run:
                yield run

    def release(self) -> None:
        """Withdraw the jobs that are under way."""
        for _, future in self._running.values():
            future.release()

    def _lose(self, job: Job) -> Run | None:
        """The failed run, or None if the job gets another attempt."""
        self._losses[job.name, job.seed] += 1
        if self._losses[job.name, job.seed] == _ATTEMPTS:
            return job.failure(RuntimeError(f"the worker died in each of {_ATTEMPTS} attempts"))
        # Workers may not come back, so the agents that have lost none go first.
        suspects = {name for name, _ in self._losses}
        self._waiting = sorted([*self._waiting, job], key=lambda waiting: waiting.name in suspects)
        return None

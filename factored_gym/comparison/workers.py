"""Where runs are made: here, in local processes, on an executor or on a Dask cluster."""

import contextlib
from collections.abc import Generator, Sequence
from concurrent.futures import Executor
from typing import Any

from factored_gym.comparison import cluster, executors
from factored_gym.comparison.folder import Folder
from factored_gym.comparison.jobs import Job, Run
from factored_gym.support.checks import check_integer
from factored_gym.support.errors import InputError
from factored_gym.support.progress import progress_bar


class Workers:
    """The arguments of `compare` and `sweep` that say so, checked."""

    def __init__(self, jobs: int, scheduler: Any, executor: Executor | None, progress: bool) -> None:
        if (check_integer("jobs", jobs) > 1) + (scheduler is not None) + (executor is not None) > 1:
            raise InputError("choose one of jobs, scheduler and executor")
        if executor is not None and (isinstance(executor, type) or not callable(getattr(executor, "submit", None))):
            raise InputError(
                f"executor must be a concurrent.futures executor or a Dask client, got {executor!r}; a Dask cluster or "
                "its address goes in scheduler=, and a number of processes in jobs="
            )
        self._n_processes = jobs
        self._scheduler = scheduler
        self._executor = executor
        self._progress = progress

    def run(self, wanted: Sequence[Job], folder: Folder | None, task: str) -> dict[tuple[str, int], Run]:
        """Each job's run by its name and seed: from the folder, or made now and saved there."""
        runs = {(job.name, job.seed): run for job in wanted if folder and (run := folder.load(job.name, job.seed))}
        waiting = [job for job in wanted if (job.name, job.seed) not in runs]
        finishing = self._dispatch(waiting)
        with progress_bar(task, len(waiting), "run", self._progress) as bar, contextlib.closing(finishing):
            for run in finishing:
                runs[run.agent, run.seed] = run
                if folder and run.error is None:
                    folder.save(run)
                bar.update()
        return runs

    def _dispatch(self, waiting: list[Job]) -> Generator[Run, None, None]:
        if not waiting:
            return
        if (client := cluster.client_of(self._scheduler if self._executor is None else self._executor)) is not None:
            yield from cluster.on_client(client, waiting)
        elif self._executor is not None:
            yield from executors.on_executor(self._executor, waiting)
        elif self._scheduler is not None:
            yield from cluster.on_cluster(self._scheduler, waiting)
        elif self._n_processes > 1:
            yield from executors.on_processes(self._n_processes, waiting)
        else:
            yield from (job.run(self._progress) for job in waiting)

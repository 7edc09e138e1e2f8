"""Workers that die. Each agent here notes its start in a file, so that a repeated run shows."""

import os
import threading
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import pytest
from distributed import Client, LocalCluster

import factored_gym as fg
from factored_gym.comparison import cluster
from tests.examples import pump

SMALL = {"seeds": 1, "episodes": 2}


def agents(folder, names):
    """ "crash" dies while the file "mended" is missing. "slow" is under way until it has been tried."""

    class Noted:
        def __init__(self, name):
            self.name = name

        def fit(self, env, steps, seed, report):
            with open(os.path.join(folder, "starts"), "a") as log:
                log.write(f"{self.name}\n")
            if self.name == "crash" and not os.path.exists(os.path.join(folder, "mended")):
                open(os.path.join(folder, "crashed"), "w").close()
                os._exit(1)
            if self.name == "slow":
                while not os.path.exists(os.path.join(folder, "crashed")):
                    time.sleep(0.02)
                time.sleep(0.5)
            return lambda observation: 0

    folder = str(folder)
    return [Noted(name) for name in names]


def starts(folder):
    return Counter((folder / "starts").read_text().split())


def local_cluster(**settings):
    return LocalCluster(host="127.0.0.1", dashboard_address=None, silence_logs=50, **settings)


def test_a_crash_in_a_process_costs_only_its_own_run(tmp_path):
    with pytest.warns(UserWarning, match="1 of 4 runs failed.*worker died"):
        result = fg.compare(pump(horizon=3), agents(tmp_path, ["before", "slow", "crash", "after"]), jobs=2, **SMALL)
    assert result.agents == ["before", "slow", "after"]
    assert starts(tmp_path) == {"before": 1, "slow": 1, "crash": 1, "after": 1}


def test_a_users_pool_that_breaks_says_what_to_use(tmp_path):
    with ProcessPoolExecutor(1, get_context("spawn")) as pool, pytest.warns(UserWarning, match="with jobs="):
        result = fg.compare(pump(horizon=3), agents(tmp_path, ["before", "crash"]), executor=pool, **SMALL)
    assert result.agents == ["before"]


def test_a_crash_on_a_cluster_costs_only_its_own_run(tmp_path):
    entrants = agents(tmp_path, ["before", "slow", "crash", "after"])
    with local_cluster(n_workers=2, threads_per_worker=2) as workers, pytest.warns(UserWarning, match="1 of 4 runs"):
        result = fg.compare(pump(horizon=3), entrants, scheduler=workers.scheduler_address, **SMALL)
    assert result.agents == ["before", "slow", "after"]
    assert "died in each of 2 attempts" in result.failures[0].error
    assert starts(tmp_path) == {"before": 1, "slow": 1, "crash": 2, "after": 1}


def test_losing_every_worker_ends_with_a_message_and_resumes(tmp_path, monkeypatch):
    monkeypatch.setattr(cluster, "SECONDS_WITHOUT_WORKERS", 0.5)
    arguments = pump(horizon=3), agents(tmp_path, ["before", "crash", "after"])
    with local_cluster(n_workers=1) as workers, Client(workers, set_as_default=False) as client:
        workers.workers[0].instantiate = None  # the nanny cannot start another
        with pytest.warns(UserWarning, match="2 of 3 runs failed.*no workers.*resumes"):
            fg.compare(*arguments, out=tmp_path / "out", executor=client.get_executor(), **SMALL)
    (tmp_path / "mended").touch()
    assert fg.compare(*arguments, out=tmp_path / "out", **SMALL).agents == ["before", "crash", "after"]
    assert starts(tmp_path) == {"before": 1, "crash": 2, "after": 1}


def test_losing_the_scheduler_ends_with_a_message(monkeypatch):
    monkeypatch.setattr(cluster, "_CONNECT_SECONDS", 1)
    with local_cluster(n_workers=0) as empty:
        closing = threading.Timer(1, empty.close)
        closing.start()
        with pytest.warns(UserWarning, match="scheduler is gone"):
            fg.compare(pump(), ["random"], scheduler=empty.scheduler_address, **SMALL)
        closing.join()

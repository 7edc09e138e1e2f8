"""Time limits and Ctrl-C, on a clock that the tests move."""

import threading

import pytest
import scipy.optimize

import factored_gym as fg
from factored_gym.evaluation import episodes
from factored_gym.planners import ALP, FVI
from factored_gym.planners.alp import planner as alp_planner
from factored_gym.planners.fvi.stages import Stages
from factored_gym.support import deadline, threads
from tests.examples import SYSADMIN_OPTIMAL, pump


@pytest.fixture
def clock(monkeypatch):
    class Clock:
        now = 0

        def perf_counter(self):
            return self.now

    monkeypatch.setattr(deadline, "time", Clock())
    return deadline.time


@pytest.mark.parametrize(
    "work",
    [
        lambda model: ALP(time_limit=5).plan(model),
        lambda model: fg.certify(fg.RandomPolicy(model), model, basis="singles", time_limit=5),
        lambda model: fg.certify(lambda observation: 0, model.replace(horizon=9), basis="singles", time_limit=5),
    ],
)
def test_a_solver_that_overruns_the_limit_is_not_waited_for(clock, monkeypatch, work):
    is_over, may_ask_to_stop = threading.Event(), []

    def stuck(**_):
        clock.now = 6
        is_over.wait()

    def checked():
        may_ask_to_stop.append(deadline.interrupt())
        deadline.check_time()

    monkeypatch.setattr(scipy.optimize, "linprog", stuck)
    monkeypatch.setattr(threads, "check_time", checked)
    try:
        with pytest.raises(fg.PlanningError, match="within time_limit=5 seconds"):
            work(pump())
    finally:
        is_over.set()
    assert set(may_ask_to_stop) == {False}  # with no plan to keep, Ctrl-C raises KeyboardInterrupt at once


@pytest.mark.parametrize("cause", ["the limit", "Ctrl-C"])
def test_a_solved_program_is_kept_if_its_check_is_cut_short(clock, monkeypatch, cause):
    diagnose = alp_planner.diagnose

    def late(*arguments):
        if cause == "Ctrl-C":
            assert deadline.interrupt()
        else:
            clock.now = 6
        return diagnose(*arguments)

    monkeypatch.setattr(alp_planner, "diagnose", late)
    with pytest.warns(fg.PlanQualityWarning, match="time ran out before the plan was checked"):
        plan = ALP("full", time_limit=5).plan(fg.envs.sysadmin_model(4))
    assert plan.start_value == pytest.approx(SYSADMIN_OPTIMAL["classic", "ring", 4][0])


@pytest.mark.parametrize("batches", [0, 2])
def test_a_certificate_makes_do_with_the_rollouts_that_end_in_time(clock, monkeypatch, batches):
    class Slow(fg.MyopicPolicy):
        def act(self, observations, t):
            clock.now += 1
            return super().act(observations, t)

    monkeypatch.setattr(episodes, "_CELLS_OF_A_BATCH", 64 * 50)  # 50 episodes
    model, limit = pump(horizon=10), 10 * batches + 5
    if not batches:
        with pytest.raises(fg.PlanningError, match="no certificate was found within"):
            fg.certify(Slow(model), model, 1000, time_limit=limit)
        return
    certificate = fg.certify(Slow(model), model, 1000, time_limit=limit)
    assert clock.now == limit
    assert certificate.evaluation.returns.tolist() == fg.evaluate(fg.MyopicPolicy(model), model, 100).returns.tolist()
    assert certificate.lower < certificate.evaluation.mean < certificate.upper


def test_ctrl_c_in_work_that_must_be_finished_ends_the_planning_after_it():
    with deadline.time_limit(None):
        with deadline.time_limit(None):
            assert deadline.interrupt()
            deadline.check_time()
            assert not deadline.interrupt()
        with pytest.raises(deadline.OutOfTimeError):
            deadline.check_time()


def test_a_planner_that_is_stopped_before_it_has_a_plan_says_why(clock, monkeypatch):
    def stopped(_):
        if deadline.current_deadline().seconds is None:
            deadline.interrupt()
        clock.now += 6
        deadline.check_time()

    monkeypatch.setattr(Stages, "plan", stopped)
    with pytest.raises(fg.PlanningError, match="no plan was found within time_limit=5"):
        FVI(time_limit=5).plan(pump())
    with pytest.raises(KeyboardInterrupt):
        FVI().plan(pump())


def test_ctrl_c_does_not_wait_for_the_other_threads_blocks(monkeypatch):
    done, is_leaving = [], threading.Event()

    class Pool(threads.ThreadPoolExecutor):
        def shutdown(self, *arguments, **keywords):
            is_leaving.set()
            super().shutdown(*arguments, **keywords)

    def work(block):
        if block == 0:
            raise KeyboardInterrupt
        is_leaving.wait()
        done.append(block)

    monkeypatch.setattr(threads, "available_threads", lambda: 2)
    monkeypatch.setattr(threads, "ThreadPoolExecutor", Pool)
    with pytest.raises(KeyboardInterrupt):
        threads.map_blocks(work, range(20))
    assert done in ([], [10])

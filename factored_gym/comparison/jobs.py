"""One agent with one seed: all that a worker needs, and all that it sends back."""

import contextlib
import copy
import pickle
import time
import traceback
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from factored_gym.agents.protocol import Agent, FixedAgent, StepCounter
from factored_gym.evaluation import Evaluation, evaluate
from factored_gym.model import Env
from factored_gym.policies import PolicyLike
from factored_gym.support.checks import one_line
from factored_gym.support.errors import InputError
from factored_gym.support.memory import get_memory_limit, set_memory_limit
from factored_gym.support.progress import ProgressBar, progress_bar
from factored_gym.support.threads import one_thread

REFERENCE = ""
"""The name of the optimal policy's job, which no agent can have."""

_STEPS_OF_A_TICK = 500  # moving the bar at every step would cost a tabular learner a tenth of its time


@dataclass(frozen=True)
class Run:
    """One agent trained with one seed. If it failed, the numbers are empty.

    Attributes:
        agent: Its label.
        seed: Which of the comparison's `seeds`.
        steps: The env steps that it took.
        seconds: The wall time of training or planning, without evaluation.
        returns: The final policy's return in each evaluation episode; for the average criterion, its reward per step.
        undiscounted_mean: The mean of those episodes' plain sums of rewards.
        curve: Steps, seconds and the mean return at each checkpoint.
        error: None, or why it failed.
        details: The failure's traceback.
        measures: What each measure and named reward counted in those episodes.
        warning: In a sweep, why the plan is not trusted. Otherwise None.
    """

    agent: str
    seed: int
    steps: int = 0
    seconds: float = 0.0
    returns: list[float] = field(default_factory=list, repr=False)
    undiscounted_mean: float | None = None
    curve: list[list[float]] = field(default_factory=list, repr=False)
    error: str | None = None
    details: str | None = field(default=None, repr=False)
    measures: dict[str, list[float]] = field(default_factory=dict, repr=False)
    warning: str | None = field(default=None, repr=False)


@dataclass(frozen=True)
class Job:
    """A run that is yet to be made. The numbers are `compare`'s, whose `seed` is `master_seed` here."""

    name: str
    agent: Agent
    env: Env
    seed: int
    master_seed: int
    steps: int
    episodes: int
    checkpoints: int
    warm_up: int | None = None
    memory_limit: int = field(default_factory=get_memory_limit)

    def run(self, progress: bool = False) -> Run:
        """Never raises for the agent's sake: one failure must not end the others."""
        try:
            if get_memory_limit() != self.memory_limit:
                set_memory_limit(self.memory_limit)
            with one_thread(), progress_bar(f"{self.name}, seed {self.seed}", self.steps, "step", progress) as bar:
                return self._train(bar)
        except (Exception, SystemExit) as error:
            return self.failure(error)

    def failure(self, error: BaseException) -> Run:
        """The run that says why there is no result."""
        message = one_line(f"{type(error).__name__}: {error}")
        return Run(self.name, self.seed, error=message, details="".join(traceback.format_exception(error)))

    def _train(self, bar: ProgressBar) -> Run:
        # Copies, so that nothing carries over between runs that happen to share a process.
        agent = _copy_of_ready(self.agent) if isinstance(self.agent, FixedAgent) else copy.deepcopy(self.agent)
        env = StepCounter(copy.deepcopy(self.env))
        # Training seeds have 31 bits and a stream of their own; evaluation episodes have 63.
        seed = int(np.random.SeedSequence([self.master_seed, self.seed, 1]).generate_state(1)[0] >> 1)
        getattr(agent, "warm_up", lambda: None)()
        curve = _Curve(self.steps, self.checkpoints, self._evaluate, bar)
        policy = agent.fit(env, self.steps, seed, curve.report)
        seconds, steps = curve.seconds, max(env.steps, curve.reported_steps)
        result = self._evaluate(policy)
        points = [*curve.points, [steps, seconds, result.mean]]
        run = Run(self.name, self.seed, steps, seconds, result.returns.tolist(), result.undiscounted.mean, points)
        measures = {name: counts.tolist() for name, counts in result.episode_measures.items()}
        warning = getattr(agent, "warning", None)
        return replace(run, measures=measures, warning=warning if isinstance(warning, str) else None)

    def _evaluate(self, policy: PolicyLike) -> Evaluation:
        env = copy.deepcopy(self.env)
        result = evaluate(policy, env, self.episodes, self.master_seed, warm_up=self.warm_up, progress=False)
        if not np.isfinite(result.returns).all():
            raise InputError("the env returned a reward that is not finite")
        return result


class _Curve:
    """Takes an agent's reports, and evaluates the first at or after each checkpoint. Its clock stops meanwhile."""

    def __init__(self, steps: int, n_points: int, score: Callable[[PolicyLike], Evaluation], bar: ProgressBar) -> None:
        self._budget, self._score, self._bar = steps, score, bar
        self._due = [round(steps * (k / n_points) ** 2) for k in range(1, n_points)]  # denser early, where curves bend
        self.points: list[list[float]] = []
        self.reported_steps = 0
        self._started = time.perf_counter()

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def report(self, steps: int, policy: PolicyLike) -> None:
        if steps - self._bar.n >= _STEPS_OF_A_TICK:
            self._bar.update(steps - self._bar.n)
        self.reported_steps = int(steps)
        if self._due and self._due[0] <= steps < self._budget:
            seconds = self.seconds
            self._due = [checkpoint for checkpoint in self._due if checkpoint > steps]
            self.points.append([self.reported_steps, seconds, self._score(policy).mean])
            self._started = time.perf_counter() - seconds


def _copy_of_ready(agent: FixedAgent) -> FixedAgent:
    """A trained torch network pickles but may refuse `deepcopy`; a policy that holds a connection does neither."""
    for duplicate in (copy.deepcopy, lambda original: pickle.loads(pickle.dumps(original))):
        with contextlib.suppress(Exception):
            return duplicate(agent)
    return agent

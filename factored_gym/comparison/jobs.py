"""One agent with one seed: all that a worker needs, and all that it sends back."""

import contextlib
import copy
import pickle
import time
import traceback
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from factored_gym.agents.protocol import Agent, FixedAgent, StepCounter
from factored_gym.evaluation import Evaluation, evaluate
from factored_gym.support.errors import InputError
from factored_gym.support.memory import get_memory_limit, set_memory_limit
from factored_gym.support.progress import progress_bar
from factored_gym.support.threads import one_thread


@dataclass(frozen=True)
class Run:
    """One agent trained with one seed. If it failed, `error` says why and the numbers are empty.

    `returns` has one entry for each evaluation episode; `curve` one (steps, seconds, mean return) for each checkpoint.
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


@dataclass(frozen=True)
class Job:
    name: str
    agent: Agent
    env: Any
    seed: int
    master_seed: int
    steps: int
    episodes: int
    checkpoints: int
    memory_limit: int = field(default_factory=get_memory_limit)

    def run(self, progress: bool = False) -> Run:
        """Never raises for the agent's sake: one failure must not end the others."""
        try:
            if get_memory_limit() != self.memory_limit:
                set_memory_limit(self.memory_limit)
            with (
                one_thread(),
                progress_bar(f"{self.name}, seed {self.seed}", self.steps, "step", progress) as bar,
            ):
                return self._train(bar)
        except (Exception, SystemExit) as error:
            return self.failure(error)

    def failure(self, error: BaseException) -> Run:
        message = " ".join(f"{type(error).__name__}: {error}".split())
        return Run(self.name, self.seed, error=message, details="".join(traceback.format_exception(error)))

    def _train(self, bar: Any) -> Run:
        # Copies, so that nothing carries over between runs that happen to share a process.
        agent = _copy_of_ready(self.agent) if isinstance(self.agent, FixedAgent) else copy.deepcopy(self.agent)
        env, curve, reported, paused = StepCounter(copy.deepcopy(self.env)), list[list[float]](), 0, 0.0
        # Denser at the start, where curves bend.
        due = [round(self.steps * (k / self.checkpoints) ** 2) for k in range(1, self.checkpoints)]

        def report(steps: int, policy: Any) -> None:
            nonlocal reported, paused, due
            if steps - bar.n >= 500:
                bar.update(steps - bar.n)
            reported = int(steps)
            if due and due[0] <= steps < self.steps:
                now, due = time.perf_counter(), [own for own in due if own > steps]
                curve.append([reported, now - started - paused, self._evaluate(policy).mean])
                paused += time.perf_counter() - now

        # Training seeds have 31 bits and a stream of their own; evaluation episodes have 63.
        seed = int(np.random.SeedSequence([self.master_seed, self.seed, 1]).generate_state(1)[0] >> 1)
        getattr(agent, "warm_up", lambda: None)()
        started = time.perf_counter()
        policy = agent.fit(env, self.steps, seed, report)
        seconds, steps = time.perf_counter() - started - paused, max(env.steps, reported)
        result = self._evaluate(policy)
        if not np.isfinite(result.returns).all():
            raise InputError("the env returned a reward that is not finite")
        curve.append([steps, seconds, result.mean])
        return Run(self.name, self.seed, steps, seconds, result.returns.tolist(), result.undiscounted.mean, curve)

    def _evaluate(self, policy: Any) -> Evaluation:
        return evaluate(policy, copy.deepcopy(self.env), self.episodes, self.master_seed, progress=False)


def _copy_of_ready(agent: FixedAgent) -> FixedAgent:
    """A trained torch network pickles but may refuse `deepcopy`; a policy that holds a connection does neither."""
    for duplicate in (copy.deepcopy, lambda own: pickle.loads(pickle.dumps(own))):
        with contextlib.suppress(Exception):
            return duplicate(agent)
    return agent

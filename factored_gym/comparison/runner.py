"""`compare`: train or plan with every agent and seed, and evaluate them all on the same episodes."""

import contextlib
import importlib.metadata
import importlib.util
import platform
import warnings
from collections.abc import Generator, Mapping, Sequence
from concurrent.futures import Executor
from typing import Any

import gymnasium as gym

from factored_gym.agents.catalogue import as_agent, default_agents
from factored_gym.agents.protocol import Agent, BaselineAgent, FixedAgent, PlannerAgent
from factored_gym.comparison import executors
from factored_gym.comparison.folder import Folder
from factored_gym.comparison.identity import describe, describe_env
from factored_gym.comparison.jobs import Job, Run
from factored_gym.comparison.results import Comparison
from factored_gym.model import FactoredMDP, model_of
from factored_gym.planners import Exact
from factored_gym.policies import actors, heuristic_policy
from factored_gym.registration import make_env
from factored_gym.simulation import FactoredEnv, plain_model
from factored_gym.support.checks import check_integer
from factored_gym.support.errors import InputError
from factored_gym.support.files import PathLike
from factored_gym.support.progress import progress_bar
from factored_gym.version import __version__

_SOLVED_EXACTLY_UP_TO = 2**16  # states
_OPTIMAL = ""  # the reference's name, which no agent can have


def compare(
    env: Any,
    agents: Sequence[Any] | Mapping[str, Any] | str | None = None,
    steps: int = 100_000,
    seeds: int | Sequence[int] = 5,
    out: PathLike | None = None,
    *,
    episodes: int = 1000,
    checkpoints: int = 10,
    seed: int = 0,
    jobs: int = 1,
    scheduler: str | None = None,
    executor: Executor | None = None,
    progress: bool = True,
) -> Comparison:
    """Compare planners and learners on one env. Every run gets one thread, wherever it runs.

    Args:
        env: A factored env, its id, or a model.
        agents: A list, or a mapping from labels. Each is a name (see `agents.make_agent`), an `Agent`, a
            planner, or a ready policy such as a plan or a trained Stable-Baselines3 model.
        steps: Each learner's budget of env steps.
        seeds: How many training seeds, or which.
        out: A folder for the results. Each run is saved as it ends, and a second call resumes.
        episodes: Evaluation episodes. They are the same for all, and never used for training or selection.
        checkpoints: Points on each learning curve.
        seed: Decides the evaluation episodes and, with each of `seeds`, the training.
        jobs: Local processes.
        scheduler: The address of a Dask scheduler.
        executor: Any `concurrent.futures` executor.
        progress: Show bars, if stderr is a terminal.
    """
    env = make_env(env) if isinstance(env, str) else FactoredEnv(env) if isinstance(env, FactoredMDP) else env
    model = model_of(env)
    if not isinstance(env, gym.Env):
        raise InputError("compare needs a single env, not a vector env")
    if (check_integer("jobs", jobs) > 1) + (scheduler is not None) + (executor is not None) > 1:
        raise InputError("choose one of jobs, scheduler and executor")
    named, seed_list = _named(default_agents(env) if agents is None else agents), _seed_list(seeds)
    for agent in named.values():
        if isinstance(agent, FixedAgent):
            actors.check_same_model(agent.policy, model)
        elif isinstance(agent, BaselineAgent) and agent.name == "heuristic":
            heuristic_policy(env)  # refuses an env that has none
    budget = {
        "master_seed": check_integer("seed", seed, 0),
        "steps": check_integer("steps", steps),
        "episodes": check_integer("episodes", episodes),
        "checkpoints": check_integer("checkpoints", checkpoints),
    }
    settings = {
        "env": describe_env(env),
        "agents": {name: describe(own) for name, own in named.items()},
        "seeds": seed_list,
    } | budget
    folder = None if out is None else Folder(out, settings)
    wanted = [Job(name, agent, env, own, **budget) for own in seed_list for name, agent in named.items()]
    if model.n_states <= _SOLVED_EXACTLY_UP_TO and plain_model(env) is not None:
        wanted.insert(0, Job(_OPTIMAL, PlannerAgent(Exact()), env, 0, **budget))

    runs = {(job.name, job.seed): run for job in wanted if folder and (run := folder.load(job.name, job.seed))}
    waiting = [job for job in wanted if (job.name, job.seed) not in runs]
    finishing = _dispatch(waiting, jobs, scheduler, executor, progress)
    with progress_bar("comparing", len(waiting), "run", progress) as bar, contextlib.closing(finishing):
        for run in finishing:
            runs[run.agent, run.seed] = run
            if folder and run.error is None:
                folder.save(run)
            bar.update()

    optimal = runs.get((_OPTIMAL, 0))
    ordered = tuple(runs[name, own] for name in named for own in seed_list)
    comparison = Comparison(settings, _versions(), ordered, optimal if optimal and optimal.error is None else None)
    if folder:
        _write(comparison, folder)
    if failures := comparison.failures:
        first = failures[0]
        warnings.warn(
            f"{len(failures)} of {len(ordered)} runs failed; first, {first.agent}: {first.error}",
            stacklevel=2,
        )
    return comparison


def _dispatch(
    waiting: list[Job], jobs: int, scheduler: str | None, executor: Executor | None, progress: bool
) -> Generator[Run, None, None]:
    if not waiting:
        return
    if executor is not None:
        yield from executors.on_executor(executor, waiting)
    elif scheduler is not None:
        yield from executors.on_cluster(scheduler, waiting)
    elif jobs > 1:
        yield from executors.on_processes(min(jobs, len(waiting)), waiting)
    else:
        yield from (job.run(progress) for job in waiting)


def _write(comparison: Comparison, folder: Folder) -> None:
    comparison.save(folder.path)
    if importlib.util.find_spec("matplotlib") is None:
        warnings.warn("no plots without the 'plot' extra: pip install \".[plot]\", then run this again", stacklevel=3)
    elif comparison.agents:
        comparison.plot(folder.path / "curves_steps.png", "steps")
        comparison.plot(folder.path / "curves_time.png", "seconds")


def _named(agents: Any) -> dict[str, Agent]:
    if isinstance(agents, str):
        agents = [name.strip() for name in agents.split(",")]
    if not isinstance(agents, Mapping | Sequence) or not agents:
        raise InputError(f"agents must be a non-empty list, or a mapping from labels to agents; got {agents!r}")
    pairs = agents.items() if isinstance(agents, Mapping) else [(_label(agent), agent) for agent in agents]
    named: dict[str, Agent] = {}
    for name, agent in pairs:
        built = as_agent(agent)
        if not isinstance(name, str) or not name or name in named:
            raise InputError(f"agents need distinct, non-empty labels, but got {name!r}; pass a mapping to choose them")
        named[name] = built
    return named


def _label(agent: Any) -> str:
    if isinstance(agent, str):
        return agent
    given = (getattr(agent, attribute, None) for attribute in ("name", "algorithm", "__name__"))
    return next((label for label in given if isinstance(label, str)), type(agent).__name__)


def _seed_list(seeds: Any) -> list[int]:
    if not isinstance(seeds, Sequence):
        return list(range(check_integer("seeds", seeds)))
    listed = [check_integer("a seed", own, 0) for own in seeds]
    if not listed or len(set(listed)) < len(listed):
        raise InputError(f"seeds must be a number of seeds, or a list of distinct ones; got {seeds!r}")
    return listed


def _versions() -> dict[str, str]:
    versions = {"python": platform.python_version(), "factored-gym": __version__}
    for package in ("gymnasium", "numpy", "scipy", "stable-baselines3", "torch"):
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            versions[package] = importlib.metadata.version(package)
    return versions

"""The command `sweep`."""

from argparse import Namespace
from typing import Any

from factored_gym.cli import planning
from factored_gym.cli.console import FAILED
from factored_gym.cli.reports import Report
from factored_gym.cli.targets import as_settings, open_target
from factored_gym.model import Env


def sweep(options: Namespace) -> Report:
    """Plan for each combination of the values of --over, each of which is passed as --set would pass it."""
    from factored_gym.comparison import sweeps
    from factored_gym.plotting.figures.plots import check_plottable

    if options.plot:
        check_plottable(options.plot)

    def make_env(**setting: Any) -> Env:
        return open_target(Namespace(**vars(options) | {"set": [*options.set, *setting.items()]})).factored_env

    flags = ("out", "episodes", "seed", "jobs", "scheduler", "max_steps", "warm_up")
    grid, planner = as_settings(options.over, "--over"), planning.planner_of(options)
    result = sweeps.sweep(make_env, grid, planner, **{flag: getattr(options, flag) for flag in flags})
    if options.plot:
        result.plot(options.plot)
    saved = [f"saved {path}" for path in (options.out, options.plot) if path]
    has_failed = any(outcome.error for outcome in result.outcomes)
    return Report({"summary": result.summary()}, [result.table(), *saved], FAILED if has_failed else 0)

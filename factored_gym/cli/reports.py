"""What a command returns, and the parts that several reports share."""

import json
import math
import sys
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from factored_gym.evaluation import Evaluation
from factored_gym.model import FactoredMDP
from factored_gym.support.checks import format_count
from factored_gym.support.text_tables import format_table

Facts = dict[str, object]


class Report(NamedTuple):
    """A command's result twice, as data for --json and as lines of text, and its exit code."""

    data: object
    lines: Sequence[str]
    code: int = 0

    def text(self, *, as_json: bool) -> str:
        """What is printed."""
        return json.dumps(_jsonable(self.data), indent=2, default=repr) if as_json else "\n".join(self.lines)


def attributes(thing: object, *names: str) -> Facts:
    """Some attributes, by name."""
    return {name: getattr(thing, name) for name in names}


def about_model(model: FactoredMDP) -> Facts:
    """Its size and objective."""
    facts = attributes(model, "name", "n_variables", "n_actions", "discount", "horizon", "criterion")
    if model.n_actions > sys.float_info.max:  # more than most readers of JSON can hold
        facts["n_actions"] = None
    joint_actions = format_count(model.n_actions) if model.action_variables else None
    return facts | {"states": format_count(model.n_states), "joint_actions": joint_actions}


def about_evaluation(result: Evaluation) -> Facts:
    """The estimates, and how they were made."""
    facts = attributes(result, "mean", "stderr", "confidence_interval", "episodes", "discount")
    facts |= {"undiscounted_mean": result.undiscounted.mean, "undiscounted_stderr": result.undiscounted.stderr}
    facts |= attributes(result, "criterion", "max_steps", "warm_up") | {"control": result.plain_returns is not None}
    return facts | {"measures": {name: attributes(each, "mean", "stderr") for name, each in result.measures.items()}}


def measure_columns(model: FactoredMDP, results: Mapping[str, Evaluation]) -> dict[str, list[str]]:
    """A column for each policy, with a row for each measure and for each ratio that a requirement is about."""
    names = list(next(iter(results.values())).episode_measures)
    ratios = list(dict.fromkeys((each.measure, each.per) for each in model.requirements if each.per in names))

    def ratio(result: Evaluation, measure: str, per: Any) -> str:
        return str(result.ratio(measure, per)) if result.measures[per].mean else ""

    columns = {"measure": [*names, *(f"{measure} per {per}" for measure, per in ratios)]}
    for policy, result in results.items():
        columns[policy] = [*map(str, result.measures.values()), *(ratio(result, *pair) for pair in ratios)]
    return columns


def measure_lines(model: FactoredMDP, results: Mapping[str, Evaluation]) -> list[str]:
    """Those columns as a table, if there are measures."""
    columns = measure_columns(model, results)
    return ["", format_table(columns)] if columns["measure"] else []


def returns_table(results: Mapping[str, Evaluation]) -> str:
    """A row for each policy. All were evaluated alike."""
    rows = list(results.values())
    is_average = rows[0].criterion == "average"
    columns = {
        "policy": list(results),
        "reward per step ± s.e." if is_average else "return ± s.e.": [str(row.discounted) for row in rows],
        "95% interval": [
            "[{:.5g}, {:.5g}]".format(*row.confidence_interval) if row.episodes > 1 else "" for row in rows
        ],
    }
    if is_average:
        columns["steps counted"] = [f"{row.warm_up + 1:,} to {row.max_steps:,}" for row in rows]
    else:
        columns["undiscounted"] = [str(row.undiscounted) for row in rows]
    return format_table(columns | {"episodes": [f"{row.episodes:,}" for row in rows]})


def _jsonable(data: object) -> object:
    """JSON has no NaN, which is the standard error of one episode, and only plain keys."""
    if isinstance(data, np.generic):
        data = data.item()
    if isinstance(data, dict):
        return {str(key): _jsonable(value) for key, value in data.items()}
    if isinstance(data, list | tuple):
        return [_jsonable(item) for item in data]
    return None if isinstance(data, float) and not math.isfinite(data) else data

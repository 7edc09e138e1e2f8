"""Checks the names of measures, and the requirements on them."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

from factored_gym.model.declarations import Measure, Requirement, Reward
from factored_gym.support.checks import unknown
from factored_gym.support.errors import ModelError


def check_requirements(
    requirements: Sequence[Requirement], rewards: Sequence[Reward], measures: Sequence[Measure]
) -> tuple[Requirement, ...]:
    """The requirements, with their limits as floats."""
    paid = [_name(part.name, f"reward {number}") for number, part in enumerate(rewards) if part.name is not None]
    counted = [_name(part.name, f"measure {number}") for number, part in enumerate(measures)]
    for name in set(paid).intersection(counted):
        raise ModelError(f"{name!r} names both a reward and a measure; a named reward is counted already")
    names = list(dict.fromkeys(paid + counted))
    return tuple(_checked(part, names, f"requirement {number}") for number, part in enumerate(requirements))


def _name(name: Any, where: str) -> str:
    if not isinstance(name, str) or not name:
        order = ", as in fg.Measure(name, scope, table)" * where.startswith("measure")
        raise ModelError(f"{where}: a name must be a non-empty string{order}; got {name!r:.80}")
    if name.startswith("_"):  # Gymnasium's vector envs keep such keys for masks
        raise ModelError(f"{where}: a name must not begin with an underscore, got {name!r}")
    return name


def _checked(part: Requirement, names: list[str], where: str) -> Requirement:
    for name in [part.measure] if part.per is None else [part.measure, part.per]:
        if not names:
            raise ModelError(f"{where} is about {name!r}, but the model has no fg.Measure and no named reward")
        if name not in names:
            raise ModelError(f"{where}: {unknown('measure', name, names)}")
    at_most, at_least = (_limit(limit, where) for limit in (part.at_most, part.at_least))
    if at_most is None and at_least is None:
        raise ModelError(f"{where} (on {part.measure!r}) needs at_most or at_least")
    if at_most is not None and at_least is not None and at_least > at_most:
        raise ModelError(f"{where} (on {part.measure!r}): at_least={at_least:g} is above at_most={at_most:g}")
    return Requirement(part.measure, at_most, at_least, part.per)


def _limit(limit: Any, where: str) -> float | None:
    if limit is None:
        return None
    if isinstance(limit, bool) or not isinstance(limit, Real) or not -math.inf < float(limit) < math.inf:
        raise ModelError(f"{where}: a limit must be a finite number, got {limit!r:.80}")
    return float(limit)

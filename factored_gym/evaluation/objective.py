"""What an evaluation measures, and for how many steps."""

from dataclasses import dataclass

from factored_gym.model import FactoredMDP
from factored_gym.simulation import effective_horizon
from factored_gym.support.checks import check_integer, check_number
from factored_gym.support.errors import InputError

# For reward per step: with the default 1,000 episodes, a million steps, which small models play within a second.
_AVERAGE_STEPS = 1000
# One step in so many is warm-up. That widens the interval by an eighth, and removes most of the start's influence.
_STEPS_PER_WARM_UP_STEP = 5


@dataclass(frozen=True)
class Objective:
    """`evaluate`'s arguments, with the defaults filled in. With `must_end`, reaching `max_steps` is an error."""

    criterion: str
    discount: float
    max_steps: int
    warm_up: int = 0
    must_end: bool = False


def choose_objective(
    models: list[FactoredMDP | None],
    time_limits: list[int | None],
    discount: float | None,
    max_steps: int | None,
    warm_up: int | None,
) -> Objective:
    """`models` and `time_limits` have an entry for each copy of the env, or one for all."""
    if discount is not None:
        discount = check_number("discount", discount, 0, 1)
    if max_steps is not None:
        max_steps = check_integer("max_steps", max_steps)
    criterion, discount = _criterion_and_discount(models, discount)
    limits = [
        min(filter(None, [max_steps, limit, model.horizon if model else None]), default=None)
        for model, limit in zip(models, time_limits, strict=True)
    ]
    if criterion == "average":
        return _average(limits, warm_up)
    if warm_up is not None:
        raise InputError(
            "warm_up is for the reward per step of a model with criterion='average'; a return counts every step"
        )
    longest = max(limit or effective_horizon(discount) for limit in limits)
    return Objective(criterion, discount, longest, must_end=discount == 1 and None in limits)


def _criterion_and_discount(models: list[FactoredMDP | None], discount: float | None) -> tuple[str, float]:
    declared = {(model.criterion, model.discount) if model else ("discounted", 1.0) for model in models}
    if discount is not None:
        return "average" if declared == {("average", discount)} else "discounted", discount
    if len(declared) > 1:
        kinds = sorted("average reward" if kind == "average" else f"discount {value:g}" for kind, value in declared)
        raise InputError(
            f"the env's copies have different models, with {' and '.join(kinds)}, so their returns have no common "
            "mean; pass discount=, or evaluate each by itself"
        )
    return declared.pop()


def _average(limits: list[int | None], warm_up: int | None) -> Objective:
    if warm_up is not None:
        warm_up = check_integer("warm_up", warm_up, 0)
    lengths = [limit or max(_AVERAGE_STEPS, _STEPS_PER_WARM_UP_STEP * (warm_up or 0)) for limit in limits]
    if warm_up is None:
        warm_up = min(lengths) // _STEPS_PER_WARM_UP_STEP
    if warm_up >= min(lengths):
        raise InputError(
            f"warm_up={warm_up:,} leaves no step to count: episodes end after {min(lengths):,} steps, the warm-up "
            "included. Lower it, or raise max_steps and the env's time limit"
        )
    return Objective("average", 1.0, max(lengths), warm_up)

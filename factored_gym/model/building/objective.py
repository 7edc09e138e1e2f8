"""Checks what a model maximises: its discount, horizon and criterion."""

from typing import Any

from factored_gym.support.checks import check_choice, check_integer, check_number
from factored_gym.support.errors import InputError, ModelError


def check_objective(discount: Any, horizon: Any, criterion: Any) -> tuple[float, int | None]:
    """The discount and the horizon."""
    if discount is None and horizon is None and criterion == "discounted":
        raise ModelError("the discount is missing: give a discount, a horizon, or both; or criterion='average'")
    try:
        check_choice("criterion", criterion, ["discounted", "average"])
        horizon = None if horizon is None else check_integer("horizon", horizon)
        discount = 1.0 if discount is None else check_number("discount", discount, 0, 1)
    except InputError as error:
        raise ModelError(str(error)) from None
    if criterion == "average" and (discount != 1 or horizon is not None):
        raise ModelError("criterion='average' is the reward per step in the long run: give no discount and no horizon")
    return discount, horizon


def check_endings(discount: float, horizon: int | None, criterion: str, has_terminals: bool) -> None:
    """An undiscounted total needs an end, and an average must have none."""
    if criterion == "average" and has_terminals:
        raise ModelError(
            "criterion='average' is for episodes without an end. Drop the terminal conditions, or use discount=1 "
            "for the total reward until the end"
        )
    if criterion == "discounted" and discount == 1 and horizon is None and not has_terminals:
        raise ModelError(
            "discount 1 needs a horizon or terminal conditions, or the sum of rewards has no end; "
            "otherwise give a discount below 1, or criterion='average'"
        )

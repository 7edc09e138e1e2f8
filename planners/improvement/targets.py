"""The values to learn: each state's own, plus the λ-discounted sum of the expected Bellman residuals that follow it.

A sampled return is mostly luck. An expected residual has little, and less the better the values are.
"""

from typing import NamedTuple

import numpy as np

from factored_gym.planners.improvement.chains import Steps
from factored_gym.planners.values.network import NetworkValue
from factored_gym.support.arrays import Floats, Ints

LONGEST_MEMORY = 200
"""Steps, for 1 / (1 - λ). Over more, the residuals' own noise adds up faster than they tell."""

_LONGEST_HORIZON = 1667  # steps, for 1 / (1 - γ). Beyond, a slow process's errors can grow for longer than a run lasts
_NEAR = 8.0  # times the usual change of value in a step: a state that far from the usual value counts half


class Targets(NamedTuple):
    """What some steps teach.

    Attributes:
        values: For the network: one for each state, in the order of the flattened steps.
        errors: The targets less the network's present outputs.
        weights: How much each counts in the fit.
        offsets: The new constant of each step.
        residual: The mean size of one step's Bellman residual.
        time_scale: In how many steps the chains forget their value.
        gain: The mean residual.
    """

    values: Floats
    errors: Floats
    weights: Floats
    offsets: Floats
    residual: float
    time_scale: float
    gain: float


def targets_of(steps: Steps, value: NetworkValue, horizon: float | None = None) -> Targets:
    """The targets under the present values, which may be later than those that the chains played by.

    In an episode that never ends, they are discounted so as to look no more than about `horizon` steps ahead.
    """
    model = value.model
    offsets = value.learned.offsets
    t = steps.t
    n_steps = len(offsets)
    here = value.corrections(steps.states.reshape(model.n_variables, -1), t.ravel()).reshape(t.shape)
    after = np.roll(here, -1, axis=0)
    is_new = ~steps.is_followed
    is_new[-1] = True
    after[is_new] = value.corrections(steps.following[:, is_new], (t[is_new] + 1) % n_steps)
    errors = steps.gains + model.discount * steps.goes_on * after - here
    gain = float(errors.mean())
    has_level = model.network.has_terminals and model.criterion != "average"
    if not has_level:  # a constant changes no action. Left in, it would count most where the most steps follow
        errors -= _means(errors, t, n_steps)[t]
    if not has_level and model.horizon is None:
        errors -= max(model.discount - 1 + 1 / (horizon or _LONGEST_HORIZON), 0) * (after - after.mean())
    residual = float(np.abs(errors).mean())

    outputs = here - offsets[t]
    spread, change = (np.var(part - _means(part, t, n_steps)[t]) for part in (outputs, after - here))
    time_scale = float(2 * spread / change) if change > 0 else 1.0
    decay = model.discount * (1 - 1 / min(1 + time_scale / 2, LONGEST_MEMORY))
    for k in reversed(range(len(errors) - 1)):
        errors[k] += decay * steps.is_followed[k] * errors[k + 1]
    shifts = _means(errors, t, n_steps)
    errors -= shifts[t]
    # Far from the usual values errors are large, and no usual decision depends on them.
    distances = np.abs(outputs - np.median(outputs)).ravel()
    weights = 1 / (1 + distances / (_NEAR * change**0.5 or np.inf))
    offsets = offsets + has_level * shifts
    return Targets((outputs + errors).ravel(), errors.ravel(), weights, offsets, residual, time_scale, gain)


def _means(numbers: Floats, t: Ints, n_steps: int) -> Floats:
    """One for each step of the horizon."""
    counts = np.bincount(t.ravel(), minlength=n_steps)
    return np.bincount(t.ravel(), numbers.ravel(), n_steps) / np.maximum(counts, 1)

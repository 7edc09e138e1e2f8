"""The reward per step in the long run:  g + V(x) = max_a R(x, a) + Σ_x' P(x' | x, a) V(x').

For any V, the optimal gain and that of V's greedy policy lie between the least and the largest change T V - V. Where
the gain depends on the start, those never meet. The change is then each state's gain once no action leads to a higher
change on average, and the greedy one to no lower.
"""

import numpy as np

from factored_gym.planners.exact.backups import (
    Chances,
    Effort,
    Solution,
    Unpaid,
    backup,
    final_states,
    greedy_choices,
    mean_at_start,
    policy_backup,
)
from factored_gym.planners.exact.state_spaces import StateSpace
from factored_gym.planners.exact.sweeps import sweeps
from factored_gym.planners.plan.records import Run, Status
from factored_gym.support.arrays import Bools, Floats


def solve(space: StateSpace, effort: Effort) -> Solution:
    """The optimal gain from the start, relative values, and the choices."""
    run, differs = _iterate(space, None, effort)
    remark = " The gain differs between states: plan.gain is the start's, and values compare only states of equal gain."
    return Solution(run, greedy_choices(space, run.weights)[1], remark if differs else "")


def evaluate(space: StateSpace, chances: Chances, effort: Effort) -> Run:
    """A policy's gain from the start, and its relative values."""
    return _iterate(space, chances, effort)[0]


def _iterate(space: StateSpace, chances: Chances | None, effort: Effort) -> tuple[Run, bool]:
    """The run, and whether the gain was found to differ between states."""
    moving = ~final_states(space)  # the doomed states cannot be reached, and are left out
    residuals: list[float] = []
    status: Status = "max_iterations"
    previous, differs = np.full(space.n, np.inf), False
    for values, change, noise in sweeps(space, chances, np.zeros(space.n), moving, effort):
        residuals.append(float(np.ptp(change[moving])))
        agrees = (change - noise)[moving].max() - (change + noise)[moving].min() < effort.tol
        if not agrees and (np.abs(change - previous) <= noise).all():
            differs = _is_each_states_gain(space, chances, values, change, noise, moving)
        if agrees or differs:
            status = "converged"
            break
        previous = change
    # Values are shifted to 0 at the start, unless that is so far down that the shift would blur the others.
    shift = mean_at_start(space, values)
    if np.spacing(abs(shift)) > effort.tol:
        shift = 0
    return Run(values - shift, residuals, status, gain=mean_at_start(space, change)), differs


def _is_each_states_gain(
    space: StateSpace, chances: Chances | None, values: Floats, change: Floats, noise: Floats, moving: Bools
) -> bool:
    unpaid = Unpaid(space)
    policy = greedy_choices(space, values)[1] if chances is None else chances
    can_rise = backup(unpaid, change - noise, chances) > change + noise
    falls = policy_backup(unpaid, change + noise, policy) < change - noise
    return not (moving & (can_rise | falls)).any()

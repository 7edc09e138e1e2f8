"""What a policy's episodes earned, beside what its value function promised.

The *residual* of a step is Q(x, a) - V(x). Along an episode, the discounted residuals add up to the return less V at
the start, but for luck. So they tell how far the values are from what the policy earns, with little noise.
"""

import numpy as np

from factored_gym.evaluation import Estimate
from factored_gym.model import FactoredMDP
from factored_gym.model.one_way import one_way_variables
from factored_gym.model.viability import dead_end_value
from factored_gym.planners.lookahead import ControlVariate, Lookahead
from factored_gym.planners.values import start_value_of
from factored_gym.planners.values.linear import LinearValue
from factored_gym.simulation import effective_horizon
from factored_gym.support.arrays import Bools, Floats, Ints

_TAIL = 0.01  # an episode is cut where the discount has fallen to this; the rest hardly tells two policies apart
_LONGEST = 5000  # steps, which is what a discount of 0.999 needs. It bounds the time of a round
_LONGEST_AVERAGE = 2000  # steps: a queue at 95% load forgets its start in a few hundred
_WARM_UP = 100  # steps: half of the shortest run
_BIASED = 4  # standard errors: by chance a mean is hardly ever so far from 0


def episode_length(model: FactoredMDP) -> int:
    """How many steps of an episode are simulated at most."""
    longest = _LONGEST_AVERAGE if model.criterion == "average" else _LONGEST
    return model.horizon or min(effective_horizon(model.discount, _TAIL), longest)


class Totals:
    """Each episode's discounted sum of some amounts, kept step by step.

    In the long run, a price that is paid once counts for nothing. So where a variable can change for good, the first
    steps are counted at the mean of the later ones.
    """

    def __init__(self, model: FactoredMDP, n: int) -> None:
        self._discount, self._n_steps = model.discount, 0
        self._skipped = _WARM_UP if model.criterion == "average" and one_way_variables(model.factors) else 0
        self._sums, self._first_sums = np.zeros((2, n))

    def add(self, amounts: Floats) -> None:
        """Those of the next step."""
        self._sums += self._discount**self._n_steps * amounts
        self._n_steps += 1
        if self._n_steps == self._skipped:
            self._first_sums = self._sums.copy()

    @property
    def sums(self) -> Floats:
        """So far."""
        if not 0 < self._skipped < self._n_steps:
            return self._sums
        return (self._sums - self._first_sums) * self._n_steps / (self._n_steps - self._skipped)


class ReturnTracker:
    """The returns and the residuals of the first episodes of a batch, kept step by step.

    Args:
        lookahead: That of the values. Those of the zero function stand for a policy that has none.
        starts: The episodes' first states.
        discount: The one that the values were fitted for. If it is below the model's, the weights are scaled down by
            the ratio, which makes Q that of the smaller discount.

    Attributes:
        going_on: Which have not come to a terminal state, or to a dead end.
        dead_ends: The state and the step at which each of the latter got stuck. That counts as `dead_end_value`.
        n_steps: The steps so far.
    """

    def __init__(self, lookahead: Lookahead, starts: Ints, discount: float) -> None:
        self._model = model = lookahead.model
        self._lookahead = lookahead
        self._control = ControlVariate(lookahead)
        self._discount = discount
        self._unscale = model.discount / discount if discount else 1.0
        self._values = lookahead.value.values(starts, 0)
        self.going_on = ~model.network.terminal(starts, 0)
        self.n_steps = 0
        self.dead_ends: list[tuple[Ints, int]] = []
        self._totals = Totals(model, 2 * starts.shape[1])  # of the rewards, and then of the surprises
        self._losses, self._unearned = np.zeros((2, starts.shape[1]))
        # For each step, means over the episodes: whether they run, their residual, and its square.
        self._running, self._residuals, self._squares = np.zeros((3, episode_length(model)))

    def add(self, rewards: Floats, promised: Floats, following: Ints, going_on: Bools) -> None:
        """One step: what it paid, its action's Q-value, the states after it, and whether those are not terminal."""
        n = len(self.going_on)
        t = self.n_steps
        running = self.going_on
        going_on = going_on[:n] & running
        values = self._lookahead.later_values(following[:, :n], t)
        if self._model.network.has_preconditions and t + 1 != self._model.horizon:
            is_stuck = going_on & self._model.network.is_dead_end(following[:, :n], t + 1)
            self.dead_ends += [(state, t + 1) for state in following[:, np.flatnonzero(is_stuck)].T]
            self._losses += is_stuck * dead_end_value(self._model)
            going_on &= ~is_stuck
        # Q may count on what the function says of a terminal state, and none of that is earned.
        unearned = self._model.discount * values * (running & ~going_on)
        residuals = np.where(running, promised[:n] - self._unscale * self._values, 0)
        self._running[t] = running.mean()
        self._residuals[t] = np.mean(residuals - unearned)
        self._squares[t] = residuals[running].var() * running.mean() if running.any() else 0
        self._totals.add(
            np.where(running, [rewards[:n], self._control.of(rewards[:n], values, promised[:n])], 0).ravel()
        )
        self._unearned -= self._discount**t * (residuals - unearned)
        self._values = values
        self.going_on = going_on
        self.n_steps = t + 1

    @property
    def returns(self) -> Floats:
        """Each episode's discounted return so far."""
        return self._totals.sums[: len(self._losses)] + self._losses

    @property
    def steps_that_count(self) -> float:
        """An episode's mean length, discounted as the values are."""
        return float(self._discount ** np.arange(len(self._running)) @ self._running)

    @property
    def overestimates(self) -> Floats:
        """For each episode, V at its start less its return but for luck, at the values' own discount."""
        return self._unearned

    @property
    def residual_spread(self) -> float:
        """The standard deviation of one step's residual among the episodes, as a mean over the steps that count."""
        weights = self._discount ** np.arange(len(self._running))
        return float(np.sqrt(weights @ self._squares / (weights @ self._running or 1)))

    def scores(self) -> Floats:
        """The returns less their luck. Poor values would add variance, so only as much goes as explains the returns."""
        returns = self.returns
        surprises = self._totals.sums[len(returns) :]
        spread = surprises.var()
        is_rough = self._lookahead.is_sampled or self._lookahead.is_linearised  # then Q may be off, and so the mean
        if not spread > 0 or (is_rough and abs(surprises.mean()) > _BIASED * (spread / len(returns)) ** 0.5):
            return returns
        return returns - np.clip(np.mean((returns - returns.mean()) * surprises) / spread, 0, 1) * surprises

    def calibrated(self, value: LinearValue) -> LinearValue:
        """The values, plus the constant that makes them what the policy earns where it goes. No action changes."""
        constant = value.basis.constant
        return value if constant is None else LinearValue(value.basis, value.weights + self.shifts() * constant)

    def shifts(self) -> Floats | float:
        """The constant that makes V the mean of what follows: one for each step of a horizon, or else for the start."""
        model = self._model
        discount = model.discount
        if model.criterion == "average":  # values are relative, and are shifted to 0 at the start
            return -start_value_of(self._lookahead.value)
        cut = discount**self.n_steps * float(self.going_on.mean())  # the constant's share that the last states hold
        if model.horizon is None and cut == 1:
            return 0.0
        if self._discount != discount:
            return float(
                self.scores().mean() / (1 if model.horizon else 1 - cut) - start_value_of(self._lookahead.value)
            )
        error = Estimate.of(self._unearned)
        trust = max(0.0, 1 - error.stderr**2 / error.mean**2) if error.mean else 0.0  # a shift within noise adds noise
        if model.horizon is None:
            return -trust * error.mean / (1 - cut)
        sums = np.zeros(model.horizon + 1)
        for t in reversed(range(model.horizon)):
            sums[t] = trust * self._residuals[t] + discount * sums[t + 1]
        return np.divide(sums[:-1], self._running, out=np.zeros(model.horizon), where=self._running > 0)[:, None]

"""The result of `evaluate`."""

from collections.abc import Mapping
from dataclasses import dataclass, field

from factored_gym.evaluation.estimates import Estimate
from factored_gym.evaluation.risk import quantile_of, ratio_of, tail_mean
from factored_gym.support.arrays import Floats, Ints
from factored_gym.support.checks import unknown
from factored_gym.support.errors import InputError


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What `evaluate` found. `mean`, `stderr` and `confidence_interval` describe `returns`.

    Args:
        luck: Internal: with a control, each episode's sum of surprises, whose mean is 0.

    Attributes:
        returns: Each episode's discounted return. For the average criterion, its reward per step after the warm-up.
            With a control, less the episode's luck: they then have the same mean, but no episode earned just that.
        undiscounted_returns: Each episode's plain sum of rewards, over all its steps.
        lengths: Each episode's number of steps.
        discount: The one in `returns`.
        max_steps: Where episodes were cut, if they lasted so long.
        illegal_actions: How many actions the env replaced by a legal one, in all episodes.
        criterion: "discounted" or "average".
        warm_up: The first steps of each episode, which the reward per step leaves out.
        plain_returns: With a control, what `returns` would be without it. Otherwise None.
        episode_measures: For each measure and named reward, what each episode counted, weighted as in `returns`.
    """

    returns: Floats
    undiscounted_returns: Floats
    lengths: Ints
    discount: float
    max_steps: int
    illegal_actions: int
    criterion: str = "discounted"
    warm_up: int = 0
    plain_returns: Floats | None = None
    episode_measures: Mapping[str, Floats] = field(default_factory=dict)
    luck: Floats | None = field(default=None, repr=False)

    @property
    def episodes(self) -> int:
        """How many were played."""
        return len(self.returns)

    @property
    def discounted(self) -> Estimate:
        """The mean of `returns`, with its uncertainty. For the average criterion, that is the reward per step."""
        return Estimate.of(self.returns)

    @property
    def undiscounted(self) -> Estimate:
        """The mean of `undiscounted_returns`, with its uncertainty."""
        return Estimate.of(self.undiscounted_returns)

    @property
    def mean(self) -> float:
        """The mean return, or the mean reward per step."""
        return self.discounted.mean

    @property
    def stderr(self) -> float:
        """The standard error of `mean`; NaN for a single episode."""
        return self.discounted.stderr

    @property
    def confidence_interval(self) -> tuple[float, float]:
        """Student's interval for `mean`, at 95%. For another level: `discounted.interval(0.99)`."""
        return self.discounted.interval()

    @property
    def measures(self) -> dict[str, Estimate]:
        """The mean of each measure and named reward, with its uncertainty. A control does not change these."""
        return {name: Estimate.of(counts) for name, counts in self.episode_measures.items()}

    def ratio(self, measure: str, per: str) -> Estimate:
        """The ratio of two measures' means, such as a fill rate. It is not the mean of the episodes' own ratios.

        Args:
            measure: The name of the numerator.
            per: That of the denominator.

        Returns:
            The ratio, with its standard error.

        Raises:
            InputError: If a name is unknown, or the denominator is 0.
        """
        above, below = self._sample(measure), self._sample(per)
        if not below.mean():
            raise InputError(f"{per!r} is 0 in these episodes, so there is no ratio to it")
        return ratio_of(above, below)

    def quantile(self, level: float, of: str | None = None) -> Estimate:
        """The return that this share of the episodes does not exceed: `quantile(0.05)` is a bad one in twenty.

        Args:
            level: Between 0 and 1.
            of: A measure, in place of the return.

        Returns:
            The quantile of what the episodes really earned, without any control, with its standard error.

        Raises:
            InputError: If the name is unknown, or fewer than 10 episodes lie beyond the level.
        """
        return quantile_of(self._sample(of), level)

    def cvar(self, level: float, of: str | None = None) -> Estimate:
        """The conditional value at risk: `cvar(0.05)` is the mean return of the lowest 5% of the episodes.

        Args:
            level: Between 0 and 1. Above 0.5 it asks for the other tail: `cvar(0.95, "lost")` is of the highest 5%.
            of: A measure, in place of the return.

        Returns:
            The tail's mean, without any control, with its standard error.

        Raises:
            InputError: If the name is unknown, or fewer than 10 episodes lie beyond the level.
        """
        return tail_mean(self._sample(of), level)

    def _sample(self, name: str | None) -> Floats:
        if name is None:
            return self.returns if self.plain_returns is None else self.plain_returns
        if not self.episode_measures:
            raise InputError(f"there is no {name!r}: the model has no measures, or the env's info did not report them")
        if name not in self.episode_measures:
            raise InputError(unknown("measure", name, self.episode_measures))
        return self.episode_measures[name]

    def __repr__(self) -> str:
        if self.criterion == "average":
            outcome = f"reward per step {self.discounted} over steps {self.warm_up + 1:,} to {self.lengths.max():,}"
        else:
            outcome = f"return {self.discounted} at discount {self.discount:g}, undiscounted {self.undiscounted}"
        illegal = f", {self.illegal_actions:,} illegal actions replaced" if self.illegal_actions else ""
        control = "" if self.plain_returns is None else " with a control"
        return f"Evaluation({outcome}, {self.episodes:,} episodes{control}{illegal})"

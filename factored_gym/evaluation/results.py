"""The result of `evaluate`."""

from dataclasses import dataclass

from factored_gym.evaluation.estimates import Estimate
from factored_gym.support.arrays import Floats, Ints


@dataclass(frozen=True, eq=False)
class Evaluation:
    """What `evaluate` found. `mean`, `stderr` and `confidence_interval` describe `returns`.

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

    def __repr__(self) -> str:
        if self.criterion == "average":
            outcome = f"reward per step {self.discounted} over steps {self.warm_up + 1:,} to {self.lengths.max():,}"
        else:
            outcome = f"return {self.discounted} at discount {self.discount:g}, undiscounted {self.undiscounted}"
        illegal = f", {self.illegal_actions:,} illegal actions replaced" if self.illegal_actions else ""
        control = "" if self.plain_returns is None else " with a control"
        return f"Evaluation({outcome}, {self.episodes:,} episodes{control}{illegal})"

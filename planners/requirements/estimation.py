"""A policy's return and measures by simulation, with the luck taken out that some priced values can explain."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from factored_gym.evaluation import Estimate, evaluate
from factored_gym.evaluation.risk import ratio_of
from factored_gym.model import FactoredMDP, Requirement
from factored_gym.planners.improvement.trials import Episodes
from factored_gym.planners.lookahead import ControlVariate, Lookahead
from factored_gym.planners.requirements.results import level_of
from factored_gym.policies import PolicyLike
from factored_gym.support.arrays import Floats


class Sample(NamedTuple):
    """What each episode earned, and what each measure counted in it."""

    returns: Floats
    measures: dict[str, Floats]

    @property
    def means(self) -> dict[str, float]:
        """Of the measures."""
        return {name: float(counts.mean()) for name, counts in self.measures.items()}

    def level(self, requirement: Requirement) -> Estimate:
        """What the requirement is about."""
        level_of(requirement, self.means)  # which refuses a ratio to nothing
        counts = self.measures[requirement.measure]
        return Estimate.of(counts) if requirement.per is None else ratio_of(counts, self.measures[requirement.per])


def sample_of(
    policy: PolicyLike, model: FactoredMDP, controls: Sequence[Lookahead], episodes: Episodes, seed: int
) -> Sample:
    """Play the episodes of a seed once for each control, which is for the model at some prices.

    Values at two prices differ by those of the measure itself, so together they explain most of its luck.
    """
    lucks = []
    for control in controls:
        result = evaluate(
            policy,
            control.model,
            episodes.number,
            seed,
            max_steps=episodes.length,
            check_model=False,
            progress=False,
            control=ControlVariate(control),
        )
        assert result.luck is not None
        lucks.append(result.luck)
    assert result.plain_returns is not None
    counted = result.episode_measures
    returns = result.plain_returns - sum(counts for name, counts in counted.items() if name not in model.measure_names)
    figures = np.column_stack([returns, *(counted[name] for name in model.measure_names)])
    luck = np.column_stack(lucks)
    figures -= luck @ np.linalg.lstsq(luck - luck.mean(axis=0), figures - figures.mean(axis=0), rcond=None)[0]
    return Sample(figures[:, 0], dict(zip(model.measure_names, figures.T[1:], strict=True)))

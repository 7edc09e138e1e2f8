"""Model-based learning when only the structure is known, in the manner of factored R-max."""

from dataclasses import dataclass, field, replace
from typing import Any

from factored_gym.agents.protocol import Report
from factored_gym.checks import check_integer
from factored_gym.estimation import Experience
from factored_gym.model import model_of
from factored_gym.planners.fvi import FVI
from factored_gym.policies import Policy, RandomPolicy


@dataclass(frozen=True)
class RMax:
    """Estimates the tables from its own steps, explores by optimism, and replans with FVI.

    It sees the scopes, the observations and the scalar reward, as `fit_model` does. Using a table row that
    has been seen fewer than `known_after` times earns a bonus in the model that it explores with. The
    policy that it reports is planned without the bonuses.

    Args:
        known_after: The visits after which a row earns no bonus.
        first_plan: Random steps before the first plan. It replans after a quarter more steps while
            it keeps meeting unfamiliar rows, and otherwise after twice as many.
        planner: The FVI to replan with.
    """

    known_after: int = 20
    first_plan: int = 100
    planner: FVI = field(default_factory=FVI)

    def __post_init__(self) -> None:
        check_integer("known_after", self.known_after)
        check_integer("first_plan", self.first_plan)

    def fit(self, env: Any, steps: int, seed: int, report: Report) -> Policy:
        structure, planner = model_of(env), replace(self.planner, seed=seed, progress=False)
        experience = Experience(structure)
        behaviour: Policy = RandomPolicy(structure, seed)
        (state, _), t, taken = env.reset(seed=seed), 0, 0
        experience.add_starts(state)
        ignorance, stride = experience.ignorance(self.known_after), 0
        while True:
            batch = []
            for _ in range(min(max(stride, self.first_plan), steps - taken)):
                action = behaviour(state, t)
                following, reward, terminated, truncated, _ = env.step(action)
                batch.append((state, action, reward, following, terminated))
                state, t = following, t + 1
                if terminated or truncated:
                    (state, _), t = env.reset(), 0
                    experience.add_starts(state)
            taken += len(batch)
            experience.add(*map(list, zip(*batch, strict=True)))
            before, ignorance = ignorance, experience.ignorance(self.known_after)
            stride = taken // 4 if before - ignorance >= 1 else taken
            model = experience.model()
            policy = planner.plan(model).policy
            report(taken, policy)
            if taken == steps:
                return policy
            low, high = experience.reward_range
            bonuses = experience.bonuses(self.known_after, (high - low) or abs(high) or 1.0)
            behaviour = planner.plan(model.replace(rewards=[*model.rewards, *bonuses])).policy if bonuses else policy

"""Model-based learning when only the structure is known, in the manner of factored R-max."""

from dataclasses import dataclass, field, replace
from typing import Any

from factored_gym.agents.estimation import Experience
from factored_gym.agents.protocol import Report
from factored_gym.model import FactoredMDP, Reward, model_of
from factored_gym.planners.fvi.planner import FVI
from factored_gym.policies import Policy, RandomPolicy
from factored_gym.support.checks import check_integer
from factored_gym.support.errors import InputError

# Features × samples, summed over the plans. Small models can afford to replan far more often than large ones.
_EAGER_WORK = 5_000_000
_WORK_OF_ANY_PLAN = 20_000


@dataclass(frozen=True)
class RMax:
    """Estimates the tables from its own steps, explores by optimism, and replans with FVI.

    It sees the scopes, the observations and the scalar reward, as `fit_model` does. Using a table row that
    has been seen fewer than `known_after` times earns a bonus in the model that it explores with. The
    policy that it reports is planned without the bonuses, and avoids rows that were never seen.

    Args:
        known_after: The visits after which a row earns no bonus.
        first_plan: Random steps before the first plan. It replans after a quarter more steps while
            it keeps meeting unfamiliar rows, and otherwise after twice as many. On a small model it
            also replans whenever its exploration stalls.
        planner: The FVI to replan with.
    """

    known_after: int = 20
    first_plan: int = 100
    planner: FVI = field(default_factory=FVI)

    def __post_init__(self) -> None:
        check_integer("known_after", self.known_after)
        check_integer("first_plan", self.first_plan)
        if not isinstance(self.planner, FVI):
            raise InputError(f"planner must be an FVI object, got {self.planner!r}")

    def fit(self, env: Any, steps: int, seed: int, report: Report) -> Policy:
        structure, planner = model_of(env), replace(self.planner, seed=seed, progress=False)
        experience = Experience(structure)
        behaviour: Policy = RandomPolicy(structure, seed)
        (state, _), t, taken = env.reset(seed=seed), 0, 0
        experience.add_starts(state)
        ignorance = ignorance_when_planned = experience.ignorance(self.known_after)
        due, work = self.first_plan, 0
        while True:
            batch, stride = [], max(2 * self.known_after, taken // 100) if work < _EAGER_WORK else steps
            for _ in range(min(stride, due - taken, steps - taken)):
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
            has_learned = ignorance_when_planned - ignorance >= 1
            if taken in (due, steps):
                due = taken + max(self.first_plan, taken // 4 if has_learned else taken)
                policy = planner.plan(_with_terms(experience, experience.bonuses(1, sign=-1))).policy
                report(taken, policy)
                if taken == steps:
                    return policy
            elif taken < self.first_plan or not has_learned or before - ignorance >= 1:
                continue  # it replans early only once it has collected the bonuses that it went for
            behaviour, ignorance_when_planned = policy, ignorance
            if bonuses := experience.bonuses(self.known_after):
                plan = planner.plan(_with_terms(experience, bonuses))
                behaviour = plan.policy
                work += _WORK_OF_ANY_PLAN + sum(own.n_features * own.n_samples for own in plan.rounds)
            else:
                work = _EAGER_WORK


def _with_terms(experience: Experience, terms: list[Reward]) -> FactoredMDP:
    model = experience.model()
    return model.replace(rewards=[*model.rewards, *terms])

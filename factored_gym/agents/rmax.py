"""Model-based learning when only the structure is known, in the manner of factored R-max."""

from dataclasses import dataclass, field, replace

import numpy as np

from factored_gym.agents.experience import Experience
from factored_gym.agents.protocol import Report, check_observations_are_states
from factored_gym.agents.replanning import Replanner
from factored_gym.model import Env, model_of
from factored_gym.planners import FVI
from factored_gym.policies import Policy, RandomPolicy
from factored_gym.support.arrays import Ints
from factored_gym.support.checks import check_integer
from factored_gym.support.errors import InputError

_GROWTH_WHILE_LEARNING = 0.25  # more steps before the next plan; about 30 plans in 100,000 steps
_STRIDE_SHARE = 0.01  # of the steps so far: how long exploration may stall before that is noticed


@dataclass(frozen=True)
class RMax:
    """Estimates the tables from its own steps, explores by optimism, and replans.

    It sees the scopes, the observations and the scalar reward, as `fit_model` does. A table row that has been seen
    fewer than `known_after` times is unfamiliar. It tries such rows where it stands, and is led to distant ones by a
    rough plan for a model that pays a bonus for them. The policy that it reports is planned without the bonuses, and
    avoids rows that were never seen.

    Args:
        known_after: The visits after which a row earns no bonus.
        first_plan: The steps before the first plan. It replans after a quarter more steps while it keeps meeting
            unfamiliar rows, and otherwise after twice as many; and also when its exploration stalls.
        planner: The FVI that plans the reported policies. If it is left to choose its basis, each plan but the last
            is short and starts from the basis of the one before; and a model of up to 2,048 states is solved exactly.

    Raises:
        InputError: If an argument is out of range.

    Example:
        >>> env = gym.make("factored_gym/SysAdminRing-v0", n_machines=3)
        >>> policy = fg.agents.RMax().fit(env, 500, 0, lambda steps, policy: None)
        >>> policy([1, 1, 0])  # reboots the machine that is down
        3
    """

    known_after: int = 20
    first_plan: int = 100
    planner: FVI = field(default_factory=FVI)

    def __post_init__(self) -> None:
        check_integer("known_after", self.known_after)
        check_integer("first_plan", self.first_plan)
        if not isinstance(self.planner, FVI):
            raise InputError(f"planner must be an FVI object, got {self.planner!r}")

    def check_suitable(self, env: Env, steps: int) -> None:
        """Refuse what `fit` could not take.

        Args:
            env: As for `fit`.
            steps: As for `fit`.

        Raises:
            InputError: If a wrapper changes the shape of the observations, or `fit_model` cannot take the model.
            MemoryLimitError: If the counts would exceed the memory limit.
        """
        check_integer("steps", steps)
        check_observations_are_states(env)
        Experience(model_of(env))

    def fit(self, env: Env, steps: int, seed: int, report: Report) -> Policy:
        """Explore, estimate and plan, in turns.

        Args:
            env: A factored env. Of its model's probabilities and rewards, none is read.
            steps: How many to take.
            seed: For the env, the exploration and the planner.
            report: Called with the steps so far and the policy, whenever that has been planned anew.

        Returns:
            The policy of a plan for the last estimate.

        Raises:
            InputError: As `check_suitable` does.
        """
        self.check_suitable(env, steps)
        experience = Experience(model_of(env))
        explorer = _Explorer(env, experience, self.known_after, seed)
        replanner = Replanner(model_of(env), experience, replace(self.planner, seed=seed, progress=False))
        ignorance = ignorance_when_planned = experience.ignorance(self.known_after)
        taken, due = 0, min(self.first_plan, steps)
        while True:
            stride = max(2 * self.known_after, int(_STRIDE_SHARE * taken)) if replanner.has_work_to_spare else steps
            taken += explorer.walk(min(stride, due - taken))
            if taken == steps:
                policy = replanner.final_policy()
                report(taken, policy)
                return policy
            ignorance_before, ignorance = ignorance, experience.ignorance(self.known_after)
            has_learned = ignorance_when_planned - ignorance >= 1
            has_stalled = ignorance_before - ignorance < 1
            if taken == due:
                wait = int(_GROWTH_WHILE_LEARNING * taken) if has_learned else taken
                due = min(taken + max(self.first_plan, wait), steps)
                policy = replanner.interim_policy()
                report(taken, policy)
            elif taken < self.first_plan or not (has_learned and has_stalled):
                continue
            bonuses = experience.bonuses(self.known_after)
            explorer.guide = replanner.exploring_policy(bonuses) if bonuses else policy
            ignorance_when_planned = ignorance


class _Explorer:
    """Steps through the env. Of the legal actions it takes one whose rows are least familiar; `guide`'s if it can.

    A plan's bonuses go stale as they are collected. These counts do not, so a plan need only lead to the right place.
    """

    _state: Ints
    _t: int

    def __init__(self, env: Env, experience: Experience, known_after: int, seed: int) -> None:
        self._env, self._experience, self._network = env, experience, model_of(env).network
        self._random = np.random.default_rng([seed, 1])  # not the env's stream
        self._missing_visits = np.append(np.full(experience.n_cells, known_after), 0)  # the last is for row -1
        self.guide: Policy = RandomPolicy(env, int(self._random.integers(2**63)))
        self._restart(seed)

    def walk(self, n_steps: int) -> int:
        """Take so many steps, and add them to the experience. Returns their number."""
        transitions = []
        for _ in range(n_steps):
            action = self._choose(self._state)
            observation, reward, terminated, truncated, _ = self._env.step(action)
            following = self._network.spaces.check_observation(observation)
            transitions.append((self._state, action, reward, following, terminated, self._t))
            self._state, self._t = following, self._t + 1
            if terminated or truncated:
                self._restart(None)
        self._experience.add(*map(np.array, zip(*transitions, strict=True)))
        return n_steps

    def _restart(self, seed: int | None) -> None:
        observation, _ = self._env.reset(seed=seed)
        self._state, self._t = self._network.spaces.check_observation(observation), 0
        self._experience.add_starts(self._state)

    def _choose(self, state: Ints) -> int:
        rows, action = self._experience.rows(state, self._t), self.guide(state, self._t)
        missing = self._missing_visits[rows]
        if missing.any():
            novelty = np.where(self._network.legal(state, self._t), missing.sum(axis=1), -1)
            if novelty[action] < novelty.max():
                action = int(self._random.choice(np.flatnonzero(novelty == novelty.max())))
            self._missing_visits[rows[action]] = np.maximum(missing[action] - 1, 0)
        return action

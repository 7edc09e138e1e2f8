"""Monte Carlo evaluation of a policy on an environment."""

import math
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from gymnasium.wrappers import OrderEnforcing, PassiveEnvChecker, TimeLimit

from factored_gym import actors
from factored_gym.arrays import Floats, Ints, frozen
from factored_gym.checks import check_integer, check_number, check_seed
from factored_gym.env import FactoredEnv
from factored_gym.episodes import Tally, play_batched, play_in_waves, play_one_by_one
from factored_gym.errors import InputError
from factored_gym.estimates import Estimate
from factored_gym.memory import require_memory
from factored_gym.model import FactoredMDP, find_model
from factored_gym.policies import Policy
from factored_gym.progress import progress_bar
from factored_gym.vector_env import FactoredVectorEnv

_NEGLIGIBLE_WEIGHT = 1e-6
_LONGEST_UNDISCOUNTED = 100_000


@dataclass(frozen=True, eq=False)
class Evaluation:
    """The outcome of `evaluate`. The arrays have one entry for each episode.

    `mean`, `stderr` and `confidence_interval` describe the discounted `returns`.
    """

    returns: Floats
    undiscounted_returns: Floats
    lengths: Ints
    discount: float
    max_steps: int
    illegal_actions: int

    @property
    def episodes(self) -> int:
        return len(self.returns)

    @property
    def discounted(self) -> Estimate:
        return Estimate.of(self.returns)

    @property
    def undiscounted(self) -> Estimate:
        return Estimate.of(self.undiscounted_returns)

    @property
    def mean(self) -> float:
        return self.discounted.mean

    @property
    def stderr(self) -> float:
        return self.discounted.stderr

    @property
    def confidence_interval(self) -> tuple[float, float]:
        """At 95%. For another level: `discounted.interval(0.99)`."""
        return self.discounted.interval()

    def __repr__(self) -> str:
        illegal = f", {self.illegal_actions:,} illegal actions replaced" if self.illegal_actions else ""
        return (
            f"Evaluation(return {self.discounted} at discount {self.discount:g}, "
            f"undiscounted {self.undiscounted}, {self.episodes:,} episodes{illegal})"
        )


def evaluate(
    policy: Any,
    env: Any,
    episodes: int = 1000,
    seed: int | None = 0,
    *,
    discount: float | None = None,
    max_steps: int | None = None,
    deterministic: bool = True,
    check_model: bool = True,
    progress: bool = True,
) -> Evaluation:
    """Play whole episodes, and report their returns.

    Episode k is seeded by `seed` and k alone, so different policies meet the same random numbers.
    Episodes run in batches if the policy takes batches (ours, Stable-Baselines3's, or any with
    `batched = True`) and no wrapper could tell the difference. A deterministic policy's returns are the
    same either way. (Only inside a wrapped `FactoredVectorEnv` do episodes share one stream of numbers.)

    Args:
        policy: A callable, an object with `predict`, or a plan. It gets the step as `t` if it declares it.
        env: An env with any wrappers, a vector env, or a model.
        episodes: How many to play.
        seed: None draws a fresh one.
        discount: By default the env's model's, else the policy's model's, else 1.
        max_steps: Cut episodes here. By default they end at the env's time limit or the horizon; with
            neither, once the discount has fallen to one millionth.
        deterministic: Passed to `predict`.
        check_model: Refuse a plan that was made for a model with other tables.
        progress: Show a bar, if stderr is a terminal.
    """
    episodes, seed = check_integer("episodes", episodes), check_seed(seed)
    require_memory(48 * episodes, f"{episodes:,} episodes")
    policy, env = actors.policy_of(policy), FactoredEnv(env) if isinstance(env, FactoredMDP) else env
    if not isinstance(env, gym.Env | gym.vector.VectorEnv):
        raise InputError(f"evaluate(policy, env) needs a Gymnasium env or a model as env, got {env!r}")
    model = find_model(env)
    actors.check_same_model(policy, model, tables=check_model)
    if model is None and isinstance(policy, Policy):
        model = policy.model
        _check_foreign_env(model, env, check_model)
    if discount is None:
        discount = 1.0 if model is None else model.discount
    discount = check_number("discount", discount, 0, 1)

    limit = None if max_steps is None else check_integer("max_steps", max_steps)
    limit = min(filter(None, [limit, time_limit(env), model.horizon if model else None]), default=None)
    episode_seeds, policy_seed = np.random.SeedSequence(seed).spawn(2)
    if hasattr(policy, "reseed"):
        policy.reseed(int(policy_seed.generate_state(1)[0]))
    seeds = (episode_seeds.generate_state(episodes, np.uint64) >> np.uint64(1)).astype(np.int64)

    with progress_bar("evaluating", episodes, "episode", progress) as bar:
        tally = Tally(seeds, discount, limit or effective_horizon(discount), bar)
        plain = plain_model(env)
        if plain is not None and actors.takes_batches(policy):
            play_batched(plain, actors.as_actor(policy, deterministic), tally)
        elif plain is not None and isinstance(env, FactoredVectorEnv):
            play_one_by_one(FactoredEnv(plain), actors.as_actor(policy, deterministic), tally)
        elif isinstance(env, gym.vector.VectorEnv):
            act = actors.batch_actor(policy, deterministic)
            play_in_waves(env, lambda batch, step: np.atleast_1d(act(batch, step)), tally)
        else:
            play_one_by_one(env, actors.as_actor(policy, deterministic), tally)
    if limit is None and discount == 1 and tally.lengths.max() >= _LONGEST_UNDISCOUNTED:
        raise InputError(f"an episode did not end within {_LONGEST_UNDISCOUNTED:,} steps; pass max_steps")
    returns, totals, lengths = map(frozen, (tally.returns, tally.totals, tally.lengths))
    return Evaluation(returns, totals, lengths, discount, tally.max_steps, tally.illegal_actions)


def effective_horizon(discount: float, weight: float = _NEGLIGIBLE_WEIGHT) -> int:
    """The number of steps after which the discount has fallen to `weight`."""
    if discount == 1:
        return _LONGEST_UNDISCOUNTED
    return max(1, math.ceil(math.log(weight) / math.log(discount))) if discount else 1


def time_limit(env: Any) -> int | None:
    """The tightest limit that the env or one of its wrappers declares."""
    limits = []
    while env is not None:
        if isinstance(env, TimeLimit):
            limits.append(env._max_episode_steps)
        elif isinstance(env, FactoredVectorEnv):
            limits.append(env.max_episode_steps or 0)
        elif isinstance(env, gym.vector.SyncVectorEnv):
            limits.append(time_limit(env.envs[0]) or 0)
        elif isinstance(env, gym.vector.AsyncVectorEnv):
            limits.append(getattr(env.get_attr("spec")[0], "max_episode_steps", 0) or 0)
        env = env.env if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper) else None
    return min(filter(None, limits), default=None)


def plain_model(env: Any) -> FactoredMDP | None:
    """The env's model, if the env and its wrappers do nothing but simulate it."""
    if type(env) is FactoredVectorEnv:
        return None if env._single.strict else env.model
    while type(env) in (TimeLimit, OrderEnforcing, PassiveEnvChecker):
        env = env.env
    unchanged = all(
        getattr(getattr(env, name), "__func__", None) is getattr(FactoredEnv, name) for name in ("step", "reset")
    )
    return env.model if unchanged and not env.strict else None


def _check_foreign_env(model: FactoredMDP, env: Any, tables: bool) -> None:
    """An env without a model is held to its actions, and to its transition table if the model came from one."""
    actions = env.single_action_space if isinstance(env, gym.vector.VectorEnv) else env.action_space
    if isinstance(actions, gym.spaces.Discrete) and actions.n != model.n_actions:
        raise InputError(f"the policy was made for another model: {model}, but the env's actions are {actions}")
    if model.metadata.get("scalar_observations") and hasattr(env.unwrapped, "P"):
        from factored_gym.importers.transition_table import from_gymnasium

        if len(env.unwrapped.P) + 1 != model.n_states or (tables and not model.metadata.get("estimated")):
            actual = from_gymnasium(env, model.discount, model.horizon, start=0)
            actors.check_same_model(Policy(model), actual, tables=tables)

"""Monte Carlo evaluation of a policy on an environment."""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

from factored_gym.evaluation.episodes import Batches, in_waves, on_network, one_by_one
from factored_gym.evaluation.estimates import Estimate
from factored_gym.importers.transition_table import from_gymnasium
from factored_gym.model import AnyEnv, FactoredMDP, ModelSource, find_model
from factored_gym.policies import Policy, PolicyLike, actors
from factored_gym.simulation import Actor, FactoredEnv, effective_horizon, plain_model, rollout, time_limit
from factored_gym.simulation.rollout import LONGEST_UNDISCOUNTED
from factored_gym.simulation.vector_env import FactoredVectorEnv
from factored_gym.support.arrays import Floats, Ints, frozen
from factored_gym.support.checks import check_integer, check_number, check_seed
from factored_gym.support.errors import InputError
from factored_gym.support.memory import require_memory
from factored_gym.support.progress import progress_bar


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
    policy: PolicyLike,
    env: ModelSource,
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

    n_steps, (returns, totals) = limit or effective_horizon(discount), np.zeros((2, episodes))
    lengths, n_illegal = np.zeros(episodes, dtype=np.int64), 0
    batches, act = _batches_and_actor(policy, env, seeds, n_steps, deterministic)
    with progress_bar("evaluating", episodes, "episode", progress) as bar:
        for block, batch in batches:
            for step in rollout(batch, act, n_steps):
                numbers = block.start + step.episodes
                returns[numbers] += discount**step.t * step.rewards
                totals[numbers] += step.rewards
                lengths[numbers] += 1
                n_illegal += step.illegal_actions
            bar.update(block.stop - block.start)
    if limit is None and discount == 1 and lengths.max() >= LONGEST_UNDISCOUNTED:
        raise InputError(f"an episode did not end within {LONGEST_UNDISCOUNTED:,} steps; pass max_steps")
    return Evaluation(frozen(returns), frozen(totals), frozen(lengths), discount, n_steps, n_illegal)


def _batches_and_actor(
    policy: PolicyLike, env: AnyEnv, seeds: Ints, max_steps: int, deterministic: bool
) -> tuple[Batches, Actor]:
    """The fastest way to play that neither the policy nor a wrapper could notice."""
    plain = plain_model(env)
    if plain is not None and actors.takes_batches(policy):
        return on_network(plain, seeds, max_steps), actors.as_actor(policy, deterministic)
    if plain is not None and isinstance(env, FactoredVectorEnv):
        env = FactoredEnv(plain)
    if isinstance(env, gym.vector.VectorEnv):
        return in_waves(env, seeds), actors.batch_actor(policy, deterministic)
    return one_by_one(env, seeds), actors.as_actor(policy, deterministic)


def _check_foreign_env(model: FactoredMDP, env: Any, tables: bool) -> None:
    """An env without a model is held to its actions, and to its transition table if the model came from one."""
    actions = env.single_action_space if isinstance(env, gym.vector.VectorEnv) else env.action_space
    if isinstance(actions, gym.spaces.Discrete) and actions.n != model.n_actions:
        raise InputError(f"the policy was made for another model: {model}, but the env's actions are {actions}")
    if not (model.metadata.get("scalar_observations") and hasattr(env.unwrapped, "P")):
        return
    if len(env.unwrapped.P) + 1 != model.n_states or (tables and not model.metadata.get("estimated")):
        actual = from_gymnasium(env, model.discount, model.horizon, start=0)
        actors.check_same_model(Policy(model), actual, tables=tables)

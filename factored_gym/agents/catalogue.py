"""Agents by name, and from whatever else a user passes."""

import importlib.util
from collections.abc import Callable
from functools import partial
from typing import Any

from factored_gym.agents.protocol import Agent, BaselineAgent, FixedAgent, PlannerAgent
from factored_gym.agents.q_learning import QLearning
from factored_gym.agents.rmax import RMax
from factored_gym.agents.sb3 import DEFAULTS, SB3Agent
from factored_gym.model import model_of
from factored_gym.planners import ALP, FVI, Exact
from factored_gym.policies import actors
from factored_gym.policies.baselines import BASELINES, has_heuristic
from factored_gym.support.checks import check_choice, check_keywords
from factored_gym.support.errors import InputError

PLANNERS: dict[str, Callable[..., Any]] = {"fvi": FVI, "alp": ALP, "exact": Exact}

_BUILDERS: dict[str, Callable[..., Any]] = {
    **PLANNERS,
    "rmax": RMax,
    "qlearning": QLearning,
    **{name: partial(SB3Agent, name) for name in DEFAULTS},
    **{name: partial(BaselineAgent, name) for name in BASELINES},
}


def make_agent(name: str, /, **settings: Any) -> Agent:
    """A built-in agent: fvi, alp, exact, rmax, qlearning, ppo, a2c, dqn, heuristic, myopic or random."""
    check_choice("agent", name, _BUILDERS)
    check_keywords(_BUILDERS[name], settings)
    return as_agent(_BUILDERS[name](**settings))


def default_agents(env: Any) -> list[str]:
    """Those that suit the env and are installed."""
    optional = {
        "alp": model_of(env).horizon is None,
        "ppo": importlib.util.find_spec("stable_baselines3") is not None,
        "heuristic": has_heuristic(env),
    }
    return [
        name
        for name in ("fvi", "alp", "rmax", "qlearning", "ppo", "heuristic", "myopic", "random")
        if optional.get(name, True)
    ]


def as_agent(candidate: Any) -> Agent:
    """From a name, an agent, a planner, a plan or a policy."""
    if isinstance(candidate, str):
        return make_agent(candidate)
    if isinstance(candidate, type):
        raise InputError(f"expected an agent, got the class {candidate.__name__}; pass {candidate.__name__}()")
    if callable(getattr(candidate, "fit", None)):
        return candidate
    if callable(getattr(candidate, "plan", None)):
        return PlannerAgent(candidate)
    policy = actors.policy_of(candidate)
    if not callable(policy) and not hasattr(policy, "predict"):
        raise InputError(
            f"expected an agent's name, or an object with fit, plan or predict, or a callable; got {candidate!r}"
        )
    # A Stable-Baselines3 model's network predicts alike, and travels to workers without its env and buffers.
    return FixedAgent(policy.policy if actors.is_from_baselines(policy) and hasattr(policy, "learn") else policy)

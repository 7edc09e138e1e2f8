"""Factored MDPs as Gymnasium environments, with planners that handle 2^100 states.

Importing this package registers its tasks. Everything else is imported on first use.
"""

import importlib
import os
from typing import TYPE_CHECKING, Any

from factored_gym.registration import register, register_tasks
from factored_gym.version import __version__

# In a checkout, planners/ and envs/ lie beside this folder; in a wheel they lie inside it.
if not os.path.isdir(os.path.join(__path__[0], "planners")):
    __path__.append(os.path.dirname(__path__[0]))

if TYPE_CHECKING:
    from factored_gym.comparison.results import Comparison, load_comparison
    from factored_gym.comparison.runner import compare
    from factored_gym.declarations import Override, Precondition, Reward, Terminal, Transition
    from factored_gym.env import FactoredEnv, heuristic_policy
    from factored_gym.errors import (
        ConvergenceWarning,
        FileFormatError,
        InputError,
        MemoryLimitError,
        MissingExtraError,
        ModelError,
        PlanningError,
    )
    from factored_gym.estimates import Estimate
    from factored_gym.estimation import fit_model
    from factored_gym.evaluation import Evaluation, evaluate
    from factored_gym.importers.rddl import from_rddl
    from factored_gym.importers.rddl_agent import RDDLAgent
    from factored_gym.importers.transition_table import from_gymnasium
    from factored_gym.memory import get_memory_limit, set_memory_limit
    from factored_gym.model import FactoredMDP, model_of
    from factored_gym.model_file import load_model
    from factored_gym.planners.certificate import Certificate, certify
    from factored_gym.planners.plan_file import load_plan
    from factored_gym.policies import MyopicPolicy, Policy, RandomPolicy
    from factored_gym.vector_env import FactoredVectorEnv

_NAMES_BY_MODULE = {
    "comparison.results": "Comparison load_comparison",
    "comparison.runner": "compare",
    "declarations": "Override Precondition Reward Terminal Transition",
    "env": "FactoredEnv heuristic_policy",
    "errors": "ConvergenceWarning FileFormatError InputError MemoryLimitError "
    "MissingExtraError ModelError PlanningError",
    "estimates": "Estimate",
    "estimation": "fit_model",
    "evaluation": "Evaluation evaluate",
    "importers.rddl": "from_rddl",
    "importers.rddl_agent": "RDDLAgent",
    "importers.transition_table": "from_gymnasium",
    "memory": "get_memory_limit set_memory_limit",
    "model": "FactoredMDP model_of",
    "model_file": "load_model",
    "planners.certificate": "Certificate certify",
    "planners.plan_file": "load_plan",
    "policies": "MyopicPolicy Policy RandomPolicy",
    "vector_env": "FactoredVectorEnv",
}

__all__ = [
    "Certificate",
    "Comparison",
    "ConvergenceWarning",
    "Estimate",
    "Evaluation",
    "FactoredEnv",
    "FactoredMDP",
    "FactoredVectorEnv",
    "FileFormatError",
    "InputError",
    "MemoryLimitError",
    "MissingExtraError",
    "ModelError",
    "MyopicPolicy",
    "Override",
    "PlanningError",
    "Policy",
    "Precondition",
    "RDDLAgent",
    "RandomPolicy",
    "Reward",
    "Terminal",
    "Transition",
    "__version__",
    "certify",
    "compare",
    "evaluate",
    "fit_model",
    "from_gymnasium",
    "from_rddl",
    "get_memory_limit",
    "heuristic_policy",
    "load_comparison",
    "load_model",
    "load_plan",
    "model_of",
    "register",
    "set_memory_limit",
]


def __getattr__(name: str) -> Any:
    if name in ("agents", "envs", "planners"):
        return importlib.import_module(f"{__name__}.{name}")
    for module, names in _NAMES_BY_MODULE.items():
        if name in names.split():
            globals()[name] = getattr(importlib.import_module(f"{__name__}.{module}"), name)
            return globals()[name]
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return list(__all__)


register_tasks()

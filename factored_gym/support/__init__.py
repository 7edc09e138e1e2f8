"""What every other folder uses, and what knows no MDP: checks, errors, files, the memory limit, progress, threads."""

from factored_gym.support.errors import (
    ConvergenceWarning,
    FileFormatError,
    InputError,
    MemoryLimitError,
    MissingExtraError,
    ModelError,
    ModelWarning,
    PlanningError,
    PlanQualityWarning,
)
from factored_gym.support.memory import get_memory_limit, set_memory_limit

__all__ = [
    "ConvergenceWarning",
    "FileFormatError",
    "InputError",
    "MemoryLimitError",
    "MissingExtraError",
    "ModelError",
    "ModelWarning",
    "PlanQualityWarning",
    "PlanningError",
    "get_memory_limit",
    "set_memory_limit",
]

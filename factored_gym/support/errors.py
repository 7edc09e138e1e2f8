"""The exceptions and warnings that this package raises on purpose."""


class InputError(ValueError):
    """An argument, observation, action or environment that cannot be used."""


class ModelError(InputError):
    """A model that is not a valid factored MDP, or a problem that cannot be written as one."""


class FileFormatError(InputError):
    """A file that is damaged, of another kind, or from a newer release."""


class MemoryLimitError(InputError):
    """Work that would exceed the memory limit, raised before the memory is allocated; or that ran out of memory."""


class PlanningError(RuntimeError):
    """A planner found no plan, for instance because its linear program is infeasible."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


class PlanQualityWarning(UserWarning):
    """A plan should not be trusted; `plan.diagnosis` has the reasons."""


class ConvergenceWarning(PlanQualityWarning):
    """A planner stopped before it converged."""


class ModelWarning(UserWarning):
    """A declaration is valid, but does not do what it seems to."""

"""Approximate policy iteration, as a planner of its own."""

from dataclasses import KW_ONLY, dataclass, fields

from factored_gym.model import ModelSource, model_of
from factored_gym.planners.fvi.planner import FVI
from factored_gym.planners.plan import Plan
from factored_gym.planners.values.linear import BasisLike
from factored_gym.support.errors import InputError


class _ByPolicies(FVI):
    by_policies = True


@dataclass(frozen=True)
class PolicyIteration:
    """Solves for the linear values of a policy, takes their greedy policy, and repeats.

    It has the rounds of the default `FVI`: each samples where the policy goes, grows the basis and is scored in
    simulation, and the best is kept. A policy's values take one linear solve whatever the discount, which suits long
    horizons and the average criterion. Without a discount it plans for one of 0.995. It never keeps a table.

    Args:
        basis: As for `FVI`.
        n_samples: States in each sample. By default it follows the number of features.
        seed: The same seed gives the same plan. None draws a fresh one.
        rounds: Exactly so many rounds. By default, until the return stops improving.
        grow: Add features between rounds. By default only if `basis` is left to the planner.
        max_features: The budget of automatic features. A solve costs their square times the sample.
        time_limit: As for `FVI`.
        diagnose: As for `FVI`.
        progress: Show a bar, if stderr is a terminal.

    Raises:
        InputError: If an argument is out of range.

    Example:
        >>> plan = PolicyIteration().plan(fg.envs.sysadmin_model(8))
        >>> plan.policy([1, 1, 1, 0, 1, 1, 1, 1])  # reboots machine 3
        4
    """

    basis: BasisLike = None
    _: KW_ONLY
    n_samples: int | None = None
    seed: int | None = 0
    rounds: int | None = None
    grow: bool | None = None
    max_features: int = 1000
    time_limit: float | None = None
    diagnose: bool = True
    progress: bool = True

    def __post_init__(self) -> None:
        self._planner()  # which checks the arguments

    def plan(self, env: ModelSource) -> Plan:
        """Fit the weights.

        Args:
            env: A model without a horizon, or an env that has one. Wrappers and the env's time limit play no part.

        Returns:
            The plan. If `plan.diagnosis` does not trust it, `PlanQualityWarning` is issued.

        Raises:
            InputError: If the model has a horizon, or the basis does not suit it.
            ModelError: At discount 1, if it finds that no policy is sure to end.
            MemoryLimitError: If the basis and the sample would exceed the memory limit.
        """
        model = model_of(env)
        if model.horizon is not None:
            raise InputError(
                "PolicyIteration needs a model without a horizon; with one, FVI needs only one backward pass"
            )
        return self._planner().plan(model)

    def _planner(self) -> FVI:
        return _ByPolicies(
            **{field.name: getattr(self, field.name) for field in fields(self)}, exact=False, network=False
        )

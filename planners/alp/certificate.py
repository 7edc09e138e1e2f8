"""How far from optimal a policy can be, on a model too large to solve."""

import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from scipy import sparse

from factored_gym.evaluation import Evaluation, evaluate
from factored_gym.model import FactoredMDP, ModelSource, model_of
from factored_gym.model.expectation import scope_of
from factored_gym.planners.alp.compact_program import CompactProgram
from factored_gym.planners.alp.planner import ALP, MOST_LISTED_STATES
from factored_gym.planners.elimination.bucket_tree import TooWideError
from factored_gym.planners.linear import Basis, BasisLike, make_basis
from factored_gym.planners.linear.basis_choice import parents_of
from factored_gym.planners.plan import Plan
from factored_gym.policies import PolicyLike, actors
from factored_gym.simulation import effective_horizon
from factored_gym.support.checks import check_integer, check_number
from factored_gym.support.errors import InputError, PlanningError

_TAIL = 1e-6  # rollouts are cut where the discount has fallen this far, as those of `evaluate` are
_ORDINARY = 10  # times the reward's scale. Up to here, the worst tail is too small to show in a printed limit
_SURE = 4  # standard errors: luck does so much about once in 30,000 certificates
_CHEAP_CONTROL = 500  # features. With more, the control takes longer than the rollouts that it would spare
_CUT_SHARE, _ROUNDING = 1e-4, 1e-9  # of the bound and of the reward's scale: what cutting and rounding may add


@dataclass(frozen=True)
class Certificate:
    """With probability `confidence`:  lower ≤ the policy's value ≤ the optimal value ≤ upper,  at the start.

    Attributes:
        lower: A confidence limit, from rollouts with a control variate.
        upper: A bound, from the approximate linear program.
        confidence: One-sided.
        evaluation: The rollouts.
        n_features: The size of the bound's basis.
    """

    lower: float
    upper: float
    confidence: float
    evaluation: Evaluation
    n_features: int

    @property
    def gap(self) -> float:
        """The policy loses at most this much against an optimal one."""
        return self.upper - self.lower

    @property
    def share(self) -> float | None:
        """The policy earns at least this share of the optimal value; None unless `lower` is positive."""
        return min(1.0, self.lower / self.upper) if self.lower > 0 and self.upper > 0 else None

    def __str__(self) -> str:
        claim = (
            f"within {max(self.gap, 0):.4g}"
            if self.share is None
            else f"at least {math.floor(1000 * self.share) / 10}%"
        )
        return (
            f"{claim} of optimal, with {100 * self.confidence:g}% confidence "
            f"(policy >= {self.lower:.5g}, optimum <= {self.upper:.5g})"
        )


def certify(
    policy: PolicyLike,
    env: ModelSource,
    episodes: int = 10_000,
    seed: int | None = 0,
    *,
    confidence: float = 0.95,
    basis: BasisLike = None,
    max_constraints: int = 30_000,
    progress: bool = True,
    time_limit: float | None = ALP.time_limit,
) -> Certificate:
    """Bound a policy's value from below by rollouts, and the optimal value from above by exact ALP.

    Both concern the model, with its endless episodes: the env's wrappers and time limit play no part.
    Under a budget on many action variables the upper bound is a Lagrangian one: as true, but looser.

    Args:
        policy: Any that `evaluate` takes.
        env: An env or a model, without a horizon. It is discounted, or of total reward.
        episodes: Rollouts for the lower limit, which rests on Student's t.
        seed: For the rollouts.
        confidence: One-sided.
        basis: For the upper bound. By default the richest of a ladder of bases whose program fits.
        max_constraints: The largest program to attempt. More gives a tighter bound, and takes longer.
        progress: Show a bar, if stderr is a terminal.
        time_limit: Seconds for the linear program, or None for no limit.

    Returns:
        Both limits. Printed, they read as a sentence.

    Raises:
        InputError: If the model has a horizon or the average criterion, or is too wide, or the policy was made for
            another.
        PlanningError: If the rollouts contradict the bound, which means that they missed rare losses; if no bound
            was found; or if at discount 1 an episode did not end.

    Example:
        >>> model = fg.envs.sysadmin_model(4)
        >>> fg.certify(FVI().plan(model), model, episodes=500).share > 0.95
        True
    """
    model = model_of(env)
    check_integer("episodes", episodes, 2)
    check_integer("max_constraints", max_constraints)
    check_number("confidence", confidence, 0, 1, exclusive=True)
    if model.horizon is not None or model.criterion == "average":
        raise InputError(
            "a certificate needs a discounted or total-reward model without a horizon: there is no upper bound for "
            + ("a horizon" if model.horizon else "the average criterion")
        )
    chosen = _richest_basis(model, max_constraints) if basis is None else basis
    kind = "auto" if model.n_states <= MOST_LISTED_STATES else "exact"  # so few are listed, never sampled
    bound = ALP(chosen, kind, objective="start", max_constraints=max_constraints, time_limit=time_limit).plan(model)
    if bound.guarantee != "upper_bound":
        raise PlanningError(f"there is no certificate with this basis. {bound.explanation}")
    steps, worst_tail = _cut(model)
    rollouts = evaluate(
        policy, model, episodes, seed, max_steps=steps, progress=progress, control=_control(policy, bound)
    )
    if model.discount == 1 and rollouts.lengths.max() >= steps:
        raise PlanningError(
            f"some of the policy's episodes did not end within {steps:,} steps, so it has no total reward"
        )
    # The optimum is a hard bound, so a mean far above it proves that the rollouts were misleading.
    slack = _SURE * rollouts.stderr + _CUT_SHARE * abs(bound.start_value) + _ROUNDING * model.network.reward_scale
    if rollouts.mean > bound.start_value + slack:
        raise PlanningError(
            f"the rollouts' mean, {rollouts.discounted}, is above the optimum's bound of "
            f"{bound.start_value:.5g}, so they missed rare, large losses. Use more episodes"
        )
    lower = rollouts.discounted.lower_limit(confidence) - _unseen_loss(rollouts, confidence) + worst_tail
    return Certificate(min(lower, bound.start_value), bound.start_value, confidence, rollouts, len(bound.weights))


def _unseen_loss(rollouts: Evaluation, confidence: float) -> float:
    """A good control leaves only the policy's mistakes in the returns, and Student's t knows nothing of rare ones.

    So this allows for one of the size of a return's spread, with the largest chance that no episode need have shown.
    """
    if rollouts.plain_returns is None:
        return 0.0
    return -math.log(1 - confidence) / rollouts.episodes * float(rollouts.plain_returns.std())


def _control(policy: PolicyLike, bound: Plan) -> Plan | None:
    """The policy's own values if it has some, and otherwise the bound's."""
    function = getattr(actors.policy_of(policy), "value_function", None)
    if function is not None and function.model.same_process(bound.model):
        return replace(bound, value_function=function)
    return bound if len(bound.weights) <= _CHEAP_CONTROL else None


def _cut(model: FactoredMDP) -> tuple[int, float]:
    """After how many steps the rollouts are cut, and the least that the steps after those can add."""
    if model.discount == 1:
        return effective_horizon(1), 0.0
    worst, ordinary = model.network.reward_range[0], _ORDINARY * model.network.reward_scale
    # The worst tail pays the lowest reward in every step, so a huge penalty calls for longer rollouts.
    steps = effective_horizon(model.discount, _TAIL * ordinary / max(abs(worst), ordinary))
    return steps, model.discount**steps * worst / (1 - model.discount)


def _richest_basis(model: FactoredMDP, max_constraints: int) -> BasisLike:
    richest: BasisLike = "singles"
    for basis in _ladder(model, max_constraints // 8):
        try:
            CompactProgram.tightest(basis, max_constraints)
        except TooWideError:
            break
        richest = basis
    return richest


def _forest(basis: Basis) -> Basis:
    """Only single variables, and pairs that close no cycle: elimination must carry a cycle's ends all the way round."""
    from scipy.sparse.csgraph import minimum_spanning_tree  # slow to import

    graph = sparse.dok_array((basis.model.n_variables,) * 2)
    for cell in basis.conjunctions:
        if len(cell) == 2:
            graph[scope_of(cell)] = 1
    kept = {tuple(sorted(pair)) for pair in zip(*minimum_spanning_tree(graph).nonzero(), strict=True)}
    return Basis(basis.model, [cell for cell in basis.conjunctions if len(cell) < 2 or scope_of(cell) in kept])


def _ladder(model: FactoredMDP, most_features: int) -> Iterator[Basis]:
    """A forest of the graph's pairs; all its scopes; then, in turn, each joined with one more of its parents."""
    basis = make_basis(model, "graph")
    if len(forest := _forest(basis)) <= most_features:
        yield forest
    parents = [set(model.spaces.names_of(scope)) for scope in parents_of(model)]
    parents_by_name = dict(zip(model.variable_names, parents, strict=True))
    while len(basis) <= most_features:
        yield basis
        scopes = {frozenset(scope) for scope in basis.scopes}
        wider = {scope | {parent} for scope in scopes for name in scope for parent in parents_by_name[name]} - scopes
        added = sum(math.prod(len(model.variables[name]) - 1 for name in scope) for scope in wider)
        if not wider or len(basis) + added > most_features:
            return
        basis = make_basis(model, [sorted(scope) for scope in itertools.chain(scopes, wider)])

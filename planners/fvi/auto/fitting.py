"""One round's fit: value iteration with least squares, under a safeguard that makes it converge."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from factored_gym.model import FactoredMDP
from factored_gym.model.one_way import one_way_variables
from factored_gym.model.viability import dead_end_value, is_kept_out_of
from factored_gym.planners.diagnosis import Claims
from factored_gym.planners.fvi.auto.methods.arrivals import AveragedBackup, backup_for, thinned
from factored_gym.planners.fvi.auto.methods.phases import Phases
from factored_gym.planners.fvi.auto.methods.policy_iteration import iterate_policies
from factored_gym.planners.fvi.auto.recipe import Recipe
from factored_gym.planners.fvi.auto.sampling import Sampler
from factored_gym.planners.fvi.auto.settings import Settings
from factored_gym.planners.fvi.auto.tuning import TUNING
from factored_gym.planners.fvi.backup import SampledBackup
from factored_gym.planners.fvi.iteration import Operator, backward_pass
from factored_gym.planners.plan.records import Run
from factored_gym.planners.symmetry import ContrastRegression, TiedBackup, TiedBasis
from factored_gym.planners.values.linear import Basis, LinearValue, Samples
from factored_gym.planners.values.linear.regression import Regression
from factored_gym.support.arrays import Bools, Floats

_ROUNDING = 1e-12  # the relative noise of one backup and fit
_STEADY = 1e-3  # of the spread of the change: a drift that alters by less in a step is that of different gains
_LONGEST_LEAP = 2**30  # steps. A choice that takes longer to pay leaves too few digits


@dataclass(frozen=True)
class Fit:
    """A value function, how its iteration went, and the multiplications and the expansions that this took."""

    value: LinearValue
    run: Run
    n_samples: int
    work: float
    n_expanded: int
    recipe: Recipe
    unexplained: float | None = None
    """For shared weights: the share of the differences between backups that they do not fit."""
    fits_levels: bool = True
    """Whether the values are meant to be right, and not only their differences."""

    @property
    def claims(self) -> Claims:
        """What its values are meant to be."""
        is_sum = self.recipe.solver == "sum"
        is_averaged = bool(self.recipe.averaged)
        return Claims(self.recipe.fitted_discount, not is_sum, is_sum, is_averaged, are_relative=not self.fits_levels)


def fit(recipe: Recipe, samples: list[Samples], earlier: LinearValue | None, tol: float, settings: Settings) -> Fit:
    """Fit the recipe's basis to its own backups, starting from `earlier`. Each phase of a horizon may have a sample."""
    basis, model = recipe.basis, recipe.basis.model
    if recipe.solver == "given":
        assert settings.warm_start is not None
        run = Run(settings.warm_start.weights, [], "converged")
        return Fit(settings.warm_start, run, 0, 0, 0, recipe, fits_levels=False)
    samples = [_viable_part(basis, sample) for sample in samples]
    if basis.shares_weights:
        return _fit_shared(recipe, cast(TiedBasis, basis), samples[0], earlier, tol, settings)
    if recipe.solver == "sum":
        weights = np.where(basis.is_numeric, recipe.fitted_discount / (model.discount or 1), 0)
        run = Run(np.tile(weights, (model.horizon, 1)) if model.horizon else weights, [0.0], "converged")
        return Fit(LinearValue(basis, run.weights), run, 0, 0, 0, recipe)
    if recipe.in_phases:
        phases = Phases(basis, samples, recipe.averaged)
        run = phases.run()
        return Fit(LinearValue(basis, run.weights), run, phases.n_samples, phases.work, phases.n_expanded, recipe)
    sample = thinned(basis, samples[0], recipe.averaged, TUNING.averaged_states)
    gram_work = len(basis) ** 2 * len(sample) / TUNING.gram_speedup
    if recipe.solver == "policies":
        most = settings.max_iterations if basis.is_table else 1
        run = iterate_policies(basis, sample, earlier or myopic_fit(model).value, recipe.fitted_discount, most)
        n = len(run.residuals)
        return Fit(LinearValue(basis, run.weights), run, len(sample), 4 * n * gram_work, 3 * n * len(sample), recipe)
    action_refresh_threshold = 0 if basis.is_table or model.horizon else TUNING.action_refresh_threshold
    regression, backup = (
        regression_on(basis, sample),
        backup_for(basis, sample.states, recipe.averaged, action_refresh_threshold),
    )
    run = _iterate_values(backup, regression, sample, earlier, tol, settings)
    work = backup.cost * len(run.residuals) + gram_work
    return Fit(LinearValue(basis, run.weights), run, len(sample), work, backup.n_expanded, recipe)


def _viable_part(basis: Basis, sample: Samples) -> Samples:
    """Without the states that are doomed at every step. No policy goes there, and they would bend the fit."""
    model = basis.model
    if basis.is_table or not model.network.has_preconditions:
        return sample
    steps = set(model.network.step_classes.tolist()) | {(model.horizon or 1) - 1}
    is_lost = np.logical_and.reduce([is_kept_out_of(model, sample.states, t) for t in steps])
    if basis.shares_weights:  # its states come in pairs, and the second of each need not be reachable
        is_lost |= model.network.is_dead_end(sample.states.astype(np.int64), 0)
        is_lost = is_lost.reshape(-1, 2).any(axis=1).repeat(2)
    if is_lost.all() or not is_lost.any():
        return sample
    return replace(sample, states=sample.states[:, ~is_lost], counts=sample.counts[~is_lost])


def _fit_shared(
    recipe: Recipe, basis: TiedBasis, sample: Samples, earlier: LinearValue | None, tol: float, settings: Settings
) -> Fit:
    backup = TiedBackup(basis, sample.states, TUNING.shortlist_refresh_threshold)
    regression = ContrastRegression(basis, sample)
    if earlier is not None:
        regression.weigh_levels_for(backup(regression(earlier.values(sample.states, 0))))
    run = _iterate_values(backup, regression, sample, earlier, tol, settings)
    unexplained = regression.unexplained(backup(np.atleast_2d(run.weights)[0]))
    work = backup.cost * (len(run.residuals) + len(basis) / TUNING.gram_speedup)
    value = basis.untied(run.weights)
    return Fit(value, run, len(sample), work, backup.n_expanded, recipe, unexplained, regression.fits_levels)


def _iterate_values(
    backup: AveragedBackup | SampledBackup | TiedBackup,
    regression: Regression,
    sample: Samples,
    earlier: LinearValue | None,
    tol: float,
    settings: Settings,
) -> Run:
    basis = regression.basis
    if basis.model.horizon is not None:
        steps = _Steps(backup, regression, sample)
        return backward_pass(steps.backup, steps.project, basis.model, len(basis), clip=True)
    start = np.zeros(len(basis)) if earlier is None else regression(earlier.values(sample.states, 0))
    most = int(min(settings.max_iterations, 1 + settings.most_work / backup.cost))
    if (is_stuck := _unforeseen_dead_ends(basis.model, sample, 0)).any():
        low = dead_end_value(basis.model)
        return iterate_safeguarded(
            lambda weights: np.where(is_stuck, low, backup(weights)), regression, start, tol, most
        )
    return iterate_safeguarded(backup, regression, start, tol, most)


def _unforeseen_dead_ends(model: FactoredMDP, sample: Samples, t: int) -> Bools:
    """No rule keeps the policy out of these, so their values must."""
    if not model.network.has_preconditions:
        return np.zeros(len(sample), dtype=bool)
    return model.network.is_dead_end(sample.states.astype(np.int64), t) & ~is_kept_out_of(model, sample.states, t)


class _Steps:
    """The operators of a backward pass that fits each step to the states that are not doomed then."""

    def __init__(self, backup: Callable[[Floats, int], Floats], regression: Regression, sample: Samples) -> None:
        self._backup, self._regression, self._sample = backup, regression, sample
        self._kept = np.ones(len(sample), dtype=bool)
        self._is_stuck, self._step = ~self._kept, -1

    def backup(self, weights: Floats, t: int) -> Floats:
        basis, sample = self._regression.basis, self._sample
        if basis.model.network.has_preconditions and not (basis.is_table or basis.shares_weights):
            kept = ~is_kept_out_of(basis.model, sample.states, t)
            if kept.any() and not np.array_equal(kept, self._kept):
                part = replace(sample, states=sample.states[:, kept], counts=sample.counts[kept])
                self._kept, self._regression = kept, regression_on(basis, part)
        if (step := basis.model.network.step_class(t)) != self._step:
            self._is_stuck, self._step = _unforeseen_dead_ends(basis.model, sample, t), step
        return self._backup(weights, t)

    def project(self, targets: Floats) -> Floats:
        low = dead_end_value(self._regression.basis.model)
        return self._regression(np.where(self._is_stuck, low, targets)[self._kept])


def myopic_fit(model: FactoredMDP) -> Fit:
    """Values of 0, whose greedy policy takes the best paid action."""
    value = LinearValue.zero(model)
    return Fit(value, Run(value.weights, [], "converged"), 0, 0, 0, Recipe("none", value.basis, "sum"))


def regression_on(basis: Basis, samples: Samples) -> Regression:
    """Least squares, with ridges where there are other states to generalise to."""
    if samples.complete or basis.functions is not None:
        network = basis.model.network
        is_stretched = np.abs(network.reward_range).max() > TUNING.stretched_rewards * network.reward_scale
        return (_RefinedRegression if is_stretched else Regression)(basis, samples)
    lengths = np.array([len(conjunction) for conjunction in basis.conjunctions])
    return Regression(
        basis, samples, np.select([lengths > 1, lengths == 1], [TUNING.interaction_ridge, TUNING.single_ridge])
    )


class _RefinedRegression(Regression):
    """Fits what the first fit left as well. That removes the ridge's error, which follows the largest target."""

    def __call__(self, targets: Floats) -> Floats:
        weights = super().__call__(targets)
        return weights + super().__call__(targets - self.predict(weights))


def tolerance(basis: Basis, settings: Settings, sampler: Sampler) -> float:
    """The change below which more iterations would only polish the error of the approximation."""
    model = basis.model
    share = TUNING.tolerance * max(_gap(model), 1 / (model.horizon or np.inf))
    if basis.is_table:
        share = TUNING.table_tolerance
    elif sampler.is_hard_to_reach:
        share /= TUNING.delicate_tolerance_ratio
    return settings.tol or share * model.network.reward_scale


def _gap(model: FactoredMDP) -> float:
    """1 - γ, or what stands for it where neither a discount nor a horizon limits the steps that matter."""
    return TUNING.undiscounted_gap if model.is_unbounded else 1 - model.discount


def iterate_safeguarded(
    backup: Operator, regression: Regression, start: Floats, tol: float, max_iterations: int
) -> Run:
    """Iterate with G = λ·(least squares) + (1 - λ)·(normalised), lowering λ whenever the change stalls.

    The ladder ends at λ = 0, where the iteration is a contraction, so with a discount it always converges.
    """
    model, constant = regression.basis.model, regression.basis.constant
    # A reward that is paid whatever happens only shifts V. Left in, it would drown the change in rounding.
    can_shift = constant is not None and not model.network.has_terminals
    offset = float(np.clip(0, *model.network.reward_range)) if can_shift else 0.0
    shift = 0.0 if constant is None or model.discount == 1 else constant * offset / (1 - model.discount)
    if model.discount == 1 and model.network.has_terminals:
        offset = TUNING.step_cost * tol
    ladder = [1 - step * _gap(model) for step in TUNING.blend_steps]
    weights = start - shift if start.any() else start
    residuals: list[float] = []

    def shifted_backup(current: Floats) -> Floats:
        return backup(current) - offset

    for blend in [*(blend for blend in ladder if blend > TUNING.lowest_blend), TUNING.lowest_blend, 0.0]:
        most = max_iterations - len(residuals)
        run = _iterate_blend(shifted_backup, regression, blend, weights, tol + _ROUNDING * abs(offset), most)
        weights, residuals = run.weights, residuals + run.residuals
        if run.status != "diverged" or len(residuals) == max_iterations:
            break
    return Run(weights + shift, residuals, "converged" if run.status == "converged" else "max_iterations", run.blend)


def _iterate_blend(
    backup: Operator, regression: Regression, blend: float, weights: Floats, tol: float, max_iterations: int
) -> Run:
    model, constant = regression.basis.model, regression.basis.constant
    shrink = 1.0 if blend == 1 else blend + (1 - blend) * regression.normalisers
    is_relative = model.criterion == "average" and blend > 0
    # Least squares passes a constant through, and a constant moves no greedy action: it need not settle.
    ignore_constant = is_relative or (blend == 1 and not model.network.has_terminals and constant is not None)
    # No backup reads the value of a state that is left for good, so it may still move when they have settled.
    may_lag = is_relative and bool(one_way_variables(model.factors))
    can_stall = blend > 0 and not (regression.basis.is_table and len(regression.counts) == model.n_states)

    def project(targets: Floats, weights: Floats) -> Floats:
        if not is_relative:
            return shrink * regression(targets)
        # Relative value iteration: the gain is taken out of the targets, or the values would grow for ever.
        fitted = shrink * regression(targets - np.average(targets, weights=regression.counts))
        return weights + TUNING.relative_step * (fitted - weights)

    residuals: list[float] = []
    steadiest, smallest = weights, np.inf
    previous = backup(weights)
    weights, change, since = project(previous, weights), np.zeros(1), 0
    for _ in range(max_iterations):
        targets = backup(weights)
        weights, earlier = project(targets, weights), weights
        change, previous, last_change = targets - previous, targets, change
        residuals.append(float(np.ptp(change) if ignore_constant else np.abs(change).max()))
        if may_lag:
            residuals[-1] = max(residuals[-1], float(np.ptp(regression.predict(weights - earlier))))
        if residuals[-1] < tol + _ROUNDING * np.abs(targets).max():
            if ignore_constant and not is_relative:
                weights = weights + constant * change.mean() * model.discount / (1 - model.discount)
            return Run(weights, residuals, "converged", blend)
        if residuals[-1] < smallest:
            steadiest, smallest = weights, residuals[-1]
        if not (can_stall or is_relative) or not _stalled(residuals[since:], smallest, model.discount):
            continue
        if is_relative and np.ptp(change - last_change) < _STEADY * residuals[-1]:
            if not (n_steps := _steps_until_a_better_gain(backup, weights, weights - earlier, change)):
                return Run(weights, residuals, "converged", blend)
            weights = weights + n_steps * (weights - earlier)
            previous = _afresh(backup, weights)
            weights, smallest, since = project(previous, weights), np.inf, len(residuals)
        elif can_stall:
            return Run(steadiest, residuals, "diverged", blend)
    return Run(weights, residuals, "max_iterations", blend)


def _steps_until_a_better_gain(backup: Operator, weights: Floats, drift: Floats, change: Floats) -> int:
    """How far the weights must drift on until the greedy actions lead to the best gains; 0 if they do already.

    Where the gain differs between states, the values drift apart for ever, and each state's `change` is its gain. A
    choice that raises the gain for good is not greedy until the drift has outgrown its price.
    """
    slack, now = _STEADY * np.ptp(change), _afresh(backup, weights)

    def rise(n_steps: int) -> Floats:
        return (_afresh(backup, weights + n_steps * drift) - now) / n_steps

    best = rise(_LONGEST_LEAP)
    if (best - change).max() < 2 * slack:
        return 0
    n_steps = TUNING.undiscounted_stall
    while n_steps < _LONGEST_LEAP and (best - 2 * rise(2 * n_steps) + rise(n_steps)).max() > slack:
        n_steps *= 2
    return 2 * n_steps


def _afresh(backup: Operator, weights: Floats) -> Floats:
    """A backup may keep its best actions, and notice only afterwards that the weights have moved far."""
    backup(weights)
    return backup(weights)


def _stalled(residuals: list[float], smallest: float, discount: float) -> bool:
    """Whether the change has exploded, or has lately shrunk far more slowly than a contraction's would."""
    window = TUNING.stall_window
    if not residuals[-1] < TUNING.stall_growth * smallest:
        return True
    if discount == 1:
        span = TUNING.undiscounted_stall
        return len(residuals) > span + window and max(residuals[-window:]) > max(residuals[-span - window : -span]) / 2
    if len(residuals) < 3 * window:
        return False
    earlier, recent = max(residuals[-3 * window : -2 * window]), max(residuals[-window:])
    return recent > earlier * max(discount, TUNING.stall_least_discount) ** (2 * window * TUNING.stall_rate)

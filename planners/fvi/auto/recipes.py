"""The ways to plan that the rounds try, in stages. The model's structure says which apply, and play decides."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from factored_gym.model import FactoredMDP
from factored_gym.planners.fvi.auto.growth import first_basis
from factored_gym.planners.fvi.auto.methods.arrivals import arrivals_of, averaged_by, memoryless_variables
from factored_gym.planners.fvi.auto.methods.parts import parts_of, solved_parts
from factored_gym.planners.fvi.auto.recipe import Recipe
from factored_gym.planners.fvi.auto.sampling import Sampler
from factored_gym.planners.fvi.auto.settings import Settings
from factored_gym.planners.fvi.auto.sharing import shared_basis
from factored_gym.planners.fvi.auto.tuning import TUNING
from factored_gym.planners.lookahead.action_search import ActionSlots
from factored_gym.planners.symmetry import TiedBasis
from factored_gym.planners.values.linear import Basis
from factored_gym.planners.values.linear.shapes import ordered_variables, shaped_basis

_SHARED = "shared weights"


class Repertoire:
    """The recipes for one model. Each stage is made only when it is asked for."""

    def __init__(self, basis: Basis, sampler: Sampler, settings: Settings) -> None:
        self._model, self._settings, self._is_free = basis.model, settings, False
        if basis.shares_weights:  # the model is too large for anything else
            self._shared, self._shared_go_first = [Recipe(_SHARED, basis)], True
            return
        # Where most states never occur, a state with one variable changed tells little.
        is_large = basis.model.n_variables >= TUNING.many_variables and not sampler.is_hard_to_reach
        self._shared_go_first = is_large and bool(self._shared)
        basis = first_basis(basis, sampler, settings)
        self._is_free = settings.chooses_basis and settings.samples is None and not basis.is_table
        if self._is_free:
            basis = _with_warm_features(basis, settings)
        averaged = tuple(averaged_by(basis))  # the residuals would follow these, and so would new features
        self._plain = Recipe("indicators", basis, grows=settings.grows and not averaged, averaged=averaged)
        self._main = (
            _with_ramps(self._model, settings) if self._is_free and ordered_variables(self._model) else self._plain
        )

    def first(self) -> list[Recipe]:
        """The warm start, and what usually does best on a model of this shape."""
        start = self._settings.warm_start
        given = [] if start is None else [Recipe("warm start", start.basis, "given")]
        if not self._shared_go_first:
            return given + self._usual()
        return given + self._shared + (self.rivals() if self._has_a_close_rival() else [])

    def rivals(self) -> list[Recipe]:
        """Separate weights, where shared ones went first."""
        return self._usual() if self._shared_go_first and self._is_free else []

    def in_trouble(self) -> list[Recipe]:
        """What may help if the best plan so far cannot be trusted."""
        return [*self.rivals(), *self._of_parts, *self._shared] if self._is_free else []

    def _has_a_close_rival(self) -> bool:
        """In an irregular graph, separate weights can follow what the roles miss, if there is room to grow them."""
        shared, settings = self._shared_basis, self._settings
        may_grow = self._is_free and settings.rounds is None and len(self._main.basis) < settings.max_features
        return may_grow and shared is not None and not shared.roles.is_regular

    def _usual(self) -> list[Recipe]:
        main = self._main
        # Policy iteration learns nothing from a first policy that never reaches the end.
        suits_policies = _is_long(self._model) and main is not self._plain and not self._model.is_total_reward
        if self._settings.by_policies or suits_policies:
            main = self._by_policies(main)
        is_alone = not self._is_free or self._settings.by_policies or self._settings.rounds is not None
        # Many-valued variables put rewards far away. Without them, parts wait until there is trouble.
        return [main] if is_alone or main is self._plain else [*self._of_parts, main]

    def _by_policies(self, recipe: Recipe) -> Recipe:
        discount = self._model.discount
        if discount == 1 or not recipe.basis.is_table:
            discount = min(discount, 1 - self._least_gap)
        return replace(recipe, solver="policies", discount=discount, averaged=())

    @property
    def _least_gap(self) -> float:
        """1 - γ. A long run is as long as a random walk takes to cross the widest range of numbers: its square."""
        model = self._model
        if model.criterion != "average":
            return TUNING.undiscounted_gap
        widest = max((model.sizes[v] for v in ordered_variables(model)), default=1)
        return float(np.clip(1 / widest**2, TUNING.finest_gap, TUNING.undiscounted_gap))

    @cached_property
    def _shared_basis(self) -> TiedBasis | None:
        return shared_basis(self._model, self._settings)

    @cached_property
    def _shared(self) -> list[Recipe]:
        return [] if self._shared_basis is None else [Recipe(_SHARED, self._shared_basis)]

    @cached_property
    def _of_parts(self) -> list[Recipe]:
        model = self._model
        discounts = sorted({min(model.discount, each) for each in TUNING.part_discounts})
        feature_tables = solved_parts(model, parts_of(model), discounts)
        sources = range(model.n_variables, model.n_variables + len(feature_tables))
        bases = (
            Basis(model, [((source, k),) for source in sources], feature_tables=feature_tables)
            for k in range(len(discounts))
        )
        return [
            Recipe("parts", basis, "sum", each) for basis, each in zip(bases, discounts, strict=True) if feature_tables
        ]


def is_worth_fitting(model: FactoredMDP, settings: Settings) -> bool:
    """Whether linear values are worth their time before a network is learned.

    Ramps are only a guess at how values depend on many-valued variables. Over a long run their fit takes hundreds of
    backups, and under many joint actions each of them takes a convolution for every action. But a distant goal
    is more surely found by walks and parts than by simulation.
    """
    if not ordered_variables(model) or model.network.has_terminals or settings.warm_start is not None:
        return True
    return ActionSlots(model.network).is_whole and (not _is_long(model) or bool(parts_of(model)))


def _is_long(model: FactoredMDP) -> bool:
    return model.horizon is None and model.discount > TUNING.long_discount


def _with_ramps(model: FactoredMDP, settings: Settings) -> Recipe:
    averaged = [] if settings.by_policies or _is_long(model) else arrivals_of(model) or memoryless_variables(model)
    in_phases = model.horizon is not None
    budget = min(TUNING.shaped_features, settings.max_features)
    basis = shaped_basis(model, budget, averaged, with_pairs=not (in_phases and averaged))
    # Where next values share draws, a product of ramps costs as much as all products of the same variables' ramps.
    grows = settings.grows and model.network.is_independent and not averaged and not in_phases
    return Recipe("ramps", basis, grows=grows, averaged=tuple(averaged), in_phases=in_phases)


def _with_warm_features(basis: Basis, settings: Settings) -> Basis:
    """What the warm start's basis had grown need not be found again."""
    earlier = settings.warm_start and settings.warm_start.basis
    if not earlier or earlier.feature_tables or earlier.functions is not None or averaged_by(basis):
        return basis
    both = {*basis.conjunctions, *earlier.conjunctions}
    return basis.with_conjunctions(both) if len(both) <= settings.max_features else basis

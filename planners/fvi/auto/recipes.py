"""The ways to plan that the rounds try, in stages. The model's structure says which apply, and play decides."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from factored_gym.planners.fvi.auto.arrivals import arrivals_of, averaged_by, memoryless_variables
from factored_gym.planners.fvi.auto.growth import first_basis
from factored_gym.planners.fvi.auto.parts import parts_of, solved_parts
from factored_gym.planners.fvi.auto.recipe import Recipe
from factored_gym.planners.fvi.auto.sampling import Sampler
from factored_gym.planners.fvi.auto.settings import Settings
from factored_gym.planners.fvi.auto.sharing import shared_basis
from factored_gym.planners.fvi.auto.tuning import TUNING
from factored_gym.planners.fvi.table import is_total_reward
from factored_gym.planners.linear import Basis
from factored_gym.planners.linear.shapes import ordered_variables, shaped_basis, with_sums, with_whole_scopes
from factored_gym.planners.roles import TiedBasis

_SHARED = "shared weights"


class Repertoire:
    """The recipes for one model. Each stage is made only when it is asked for."""

    def __init__(self, basis: Basis, sampler: Sampler, settings: Settings) -> None:
        self._model, self._settings, self._is_free = basis.model, settings, False
        self._is_long = basis.model.horizon is None and basis.model.discount > TUNING.long_discount
        if isinstance(basis, TiedBasis):  # the model is too large for anything else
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
        self._main = self._with_ramps() if self._is_free and ordered_variables(self._model) else self._plain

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

    def second(self) -> list[Recipe]:
        """What is worth the work that the first stage has left."""
        if not self._is_free or self._settings.by_policies:
            return []
        main = self._main
        return [*self._extended(main, "sums", with_sums(main.basis)), main, self._plain]

    def in_trouble(self) -> list[Recipe]:
        """What may help if the best plan so far cannot be trusted."""
        if not self._is_free:
            return []
        main, settings = self._main, self._settings
        wider = self._extended(main, "whole scopes", with_whole_scopes(main.basis, settings.max_features))
        if self._model.horizon is not None:
            return [*self.rivals(), *self._of_parts, *wider, *self._shared]
        shorter = [self._by_policies(main), self._by_policies(main, TUNING.shortening)]
        if settings.by_policies:
            return shorter
        return [*self.rivals(), *self._of_parts, *shorter, *wider, *self._shared]

    def _has_a_close_rival(self) -> bool:
        """In an irregular graph, separate weights can follow what the roles miss, if there is room to grow them."""
        shared, settings = self._shared[0].basis, self._settings
        assert isinstance(shared, TiedBasis)
        may_grow = self._is_free and settings.rounds is None and len(self._main.basis) < settings.max_features
        return may_grow and not shared.roles.is_regular

    def _usual(self) -> list[Recipe]:
        main = self._main
        # Policy iteration learns nothing from a first policy that never reaches the end.
        suits_policies = self._is_long and main is not self._plain and not is_total_reward(self._model)
        if self._settings.by_policies or suits_policies:
            main = self._by_policies(main)
        is_alone = not self._is_free or self._settings.by_policies or self._settings.rounds is not None
        # Many-valued variables put rewards far away. Without them, parts wait until there is trouble.
        return [main] if is_alone or main is self._plain else [*self._of_parts, main]

    def _extended(self, recipe: Recipe, addition: str, basis: Basis) -> list[Recipe]:
        if basis is recipe.basis or recipe.averaged or len(basis) > self._settings.max_features:
            return []
        return [replace(recipe, features=f"{recipe.features} and {addition}", basis=basis)]

    def _with_ramps(self) -> Recipe:
        model, settings = self._model, self._settings
        averaged = [] if settings.by_policies or self._is_long else arrivals_of(model) or memoryless_variables(model)
        in_phases, budget = model.horizon is not None, min(TUNING.shaped_features, settings.max_features)
        basis = shaped_basis(model, budget, averaged, with_pairs=not (in_phases and averaged))
        # Where next values share draws, a product of ramps costs as much as all products of the same variables' ramps.
        grows = settings.grows and model.network.is_independent and not averaged and not in_phases
        return Recipe("ramps", basis, grows=grows, averaged=tuple(averaged), in_phases=in_phases)

    def _by_policies(self, recipe: Recipe, shortening: float = 1) -> Recipe:
        discount = self._model.discount
        if discount == 1 or not recipe.basis.is_table:
            discount = min(discount, 1 - self._least_gap)
        if shortening > 1:
            discount = max(discount**shortening, min(discount, TUNING.shortest_discount))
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
    def _shared(self) -> list[Recipe]:
        basis = shared_basis(self._model, self._settings)
        return [] if basis is None else [Recipe(_SHARED, basis)]

    @cached_property
    def _of_parts(self) -> list[Recipe]:
        model = self._model
        discounts = sorted({min(model.discount, each) for each in TUNING.part_discounts})
        gauges = solved_parts(model, parts_of(model), discounts)
        sources = range(model.n_variables, model.n_variables + len(gauges))
        bases = (Basis(model, [((source, k),) for source in sources], gauges=gauges) for k in range(len(discounts)))
        return [Recipe("parts", basis, "sum", each) for basis, each in zip(bases, discounts, strict=True) if gauges]


def _with_warm_features(basis: Basis, settings: Settings) -> Basis:
    """What the warm start's basis had grown need not be found again."""
    earlier = settings.warm_start and settings.warm_start.basis
    if not earlier or earlier.gauges or earlier.functions is not None or averaged_by(basis):
        return basis
    both = {*basis.conjunctions, *earlier.conjunctions}
    return basis.with_conjunctions(both) if len(both) <= settings.max_features else basis

"""Whether a model's variables are alike enough to share weights, and whether anything else is affordable."""

import math

from factored_gym.model import FactoredMDP
from factored_gym.planners.fvi.auto.methods.arrivals import arrivals_of
from factored_gym.planners.fvi.auto.settings import Settings
from factored_gym.planners.fvi.auto.tuning import TUNING
from factored_gym.planners.symmetry import MOST_CONJUNCTIONS, Roles, TiedBasis, tied_basis, widest_reach
from factored_gym.planners.values.linear.basis_choice import graph_scopes
from factored_gym.planners.values.linear.shapes import ordered_variables


def shared_basis(model: FactoredMDP, settings: Settings) -> TiedBasis | None:
    """None if the user has chosen something else, or if there is little to share."""
    is_free = settings.chooses_basis and settings.samples is None and not settings.by_policies
    if not is_free or model.n_variables < TUNING.fewest_sharing or arrivals_of(model):
        return None
    roles = Roles(model)
    if TUNING.variables_per_kind * len(set(roles.exact_kinds)) > model.n_variables:
        return None
    room = MOST_CONJUNCTIONS if settings.may_exceed_budget else settings.max_features
    basis = tied_basis(roles, widest_reach(roles, room), settings.max_features)
    return basis if basis.n_kinds <= min(settings.max_features, len(basis.plain) // 2) else None


def outgrows_separate_weights(model: FactoredMDP, settings: Settings) -> bool:
    """Whether a weight for each variable and each linked pair would be too many to fit."""
    if model.n_variables < TUNING.many_variables:
        return False
    counts = [size - 1 for size in model.sizes]
    for variable in ordered_variables(model):  # a few ramps stand for its values
        counts[variable] = int(math.log2(model.sizes[variable]))
    scopes = set(graph_scopes(model, math.inf)[0])
    n_features = sum(math.prod([counts[variable] for variable in scope]) for scope in scopes)
    return n_features > max(settings.feature_budget, TUNING.many_weights)

"""A quick fit to compare carried values with: their errors on the new model do not tell whether they play well."""

import numpy as np

from factored_gym.planners.symmetry.backup import TiedBackup
from factored_gym.planners.symmetry.colours import Roles
from factored_gym.planners.symmetry.contrasts import ContrastRegression, Contrasts
from factored_gym.planners.symmetry.tying import tied_basis, widest_reach
from factored_gym.planners.values.linear import LinearValue
from factored_gym.support.arrays import Ints

_STATES, _WEIGHTS = 1500, 100  # enough for a policy that shows a plain loss; it need not be the best
_BACKUPS = 30  # it is judged by its play, so it need not converge
_ACTION_REFRESH_THRESHOLD = 0.3  # twice a planner's, which saves a search or two


def quick_rival(value: LinearValue, visited: Ints, random: np.random.Generator) -> LinearValue:
    """Shared weights after some backups of `value`, around the states that its policy visited."""
    model = value.model
    roles = Roles(value.model)
    basis = tied_basis(roles, widest_reach(roles, len(value.basis)), _WEIGHTS)
    pairs = Contrasts.around(roles, basis.depth, visited, _STATES, random)
    regression = ContrastRegression(basis, pairs)
    backup = TiedBackup(basis, pairs.states, _ACTION_REFRESH_THRESHOLD)
    weights = [np.zeros(len(basis)) if model.horizon else regression(value.values(pairs.states, 0))]
    for t in reversed(range(model.horizon or _BACKUPS)):
        weights.append(regression(backup(weights[-1], t)))
    return basis.untied(np.array(weights[:0:-1]) if model.horizon else weights[-1])

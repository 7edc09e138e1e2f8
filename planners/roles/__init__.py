"""Variables that play the same role, features that share a weight for it, and values carried between models by role."""

from factored_gym.planners.roles.backup import TiedBackup
from factored_gym.planners.roles.colours import Roles
from factored_gym.planners.roles.contrasts import ContrastRegression, Contrasts
from factored_gym.planners.roles.rival import quick_rival
from factored_gym.planners.roles.transfer import carried_over, starting_values
from factored_gym.planners.roles.tying import MOST_CONJUNCTIONS, TiedBasis, tied_basis, widest_reach

__all__ = [
    "MOST_CONJUNCTIONS",
    "ContrastRegression",
    "Contrasts",
    "Roles",
    "TiedBackup",
    "TiedBasis",
    "carried_over",
    "quick_rival",
    "starting_values",
    "tied_basis",
    "widest_reach",
]

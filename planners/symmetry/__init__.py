"""Variables that play the same role, features that share a weight for it, and values carried between models by role."""

from factored_gym.planners.symmetry.backup import TiedBackup
from factored_gym.planners.symmetry.colours import Roles
from factored_gym.planners.symmetry.contrasts import ContrastRegression, Contrasts
from factored_gym.planners.symmetry.rival import quick_rival
from factored_gym.planners.symmetry.transfer import carried_over, moved_network, starting_values
from factored_gym.planners.symmetry.tying import MOST_CONJUNCTIONS, TiedBasis, tied_basis, widest_reach

__all__ = [
    "MOST_CONJUNCTIONS",
    "ContrastRegression",
    "Contrasts",
    "Roles",
    "TiedBackup",
    "TiedBasis",
    "carried_over",
    "moved_network",
    "quick_rival",
    "starting_values",
    "tied_basis",
    "widest_reach",
]

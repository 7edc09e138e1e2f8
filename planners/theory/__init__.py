"""The paper's lemmas and theorem, as functions. docs/theory.md says which of its statements hold."""

from factored_gym.planners.theory.lemmas import auxiliary_mdp, contraction_factor, error_bound, sample_size
from factored_gym.planners.theory.residuals import BellmanError, bellman_error

__all__ = ["BellmanError", "auxiliary_mdp", "bellman_error", "contraction_factor", "error_bound", "sample_size"]

"""From a user's declarations to checked tables: `build_factors`. Every error names the part, the action and the row."""

from factored_gym.model.building.tabulation import Tabulator
from factored_gym.model.building.validation import build_factors, check_actions, check_parts, check_variables

__all__ = ["Tabulator", "build_factors", "check_actions", "check_parts", "check_variables"]

"""The one expectation: E[f(next state) | state, action].

- `Expectation`: for features that each read a few variables, on a batch of states.
- `FeatureLookahead`: Q-values from those, the rewards and what is legal.
- `OneStateGains`: the same for a single state, in the fewest NumPy calls.
- `Outcomes`: for any f, by listing the next states.
- `scenarios`: for any f, by a weighted mean over a few steps.
- `Contraction`: for f given as a table, in every state at once.

No module outside this folder and the network multiplies probabilities.
"""

from factored_gym.model.expectation.contraction import Contraction
from factored_gym.model.expectation.feature_tables import Conjunction, FeatureTable
from factored_gym.model.expectation.features import Expectation, scope_of
from factored_gym.model.expectation.one_state import OneStateGains
from factored_gym.model.expectation.outcomes import Outcomes
from factored_gym.model.expectation.products import Products

__all__ = [
    "Conjunction",
    "Contraction",
    "Expectation",
    "FeatureTable",
    "OneStateGains",
    "Outcomes",
    "Products",
    "scope_of",
]

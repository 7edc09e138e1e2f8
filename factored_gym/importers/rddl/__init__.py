"""RDDL to a factored model. `importer` runs the steps:

1. `tokens` and `parsing` read the files, and `type_checks` refuses what is ill-typed.
2. `grounding` writes each fluent out as `expressions`, which `problem` collects. `bounds` finds the integers' ranges.
3. `plain_actions` or `action_variables` gives the actions and their rules.
4. `narrowing` splits what is too wide for a table into the intermediates of `circuit`, and `probabilities` tabulates.
5. `translation` assembles the model, and `trial` plays it to look for faults.
"""

from factored_gym.importers.rddl.importer import from_rddl

__all__ = ["from_rddl"]

"""Imports RDDL as a factored model. `importer` runs the stages, each of which is a folder:

1. `reading` parses the files, and refuses what is ill-typed.
2. `ground` writes each fluent out as an expression, and finds the integers' ranges.
3. `tabulation` splits what is too wide for a table into intermediates, and makes the tables.
4. `assembly` adds the actions and their rules, builds the model, and plays it to look for faults.
"""

from factored_gym.importers.rddl.importer import from_rddl

__all__ = ["from_rddl"]

"""RDDL to a factored model.

`tokens` and `parsing` read the files, `type_checks` refuses what is ill-typed, `grounding` writes each fluent out as
`expressions`, `joint_actions` lists the actions, `probabilities` tabulates, and `translation` assembles the model.
"""

from factored_gym.importers.rddl.translation import from_rddl

__all__ = ["from_rddl"]

"""RDDL to a factored model: parse, ground, list the joint actions, tabulate."""

from factored_gym.importers.rddl.translation import from_rddl

__all__ = ["from_rddl"]

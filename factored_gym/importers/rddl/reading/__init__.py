"""Stage 1: from RDDL files to a checked syntax tree."""

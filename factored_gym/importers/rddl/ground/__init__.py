"""Stage 2: from the syntax tree to ground expressions, and what can be said of them: ranges and distributions."""

"""Stage 4: the actions and their rules, the model itself, and a trial run of it."""

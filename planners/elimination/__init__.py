"""Sums of local functions, and their maximum by variable elimination."""

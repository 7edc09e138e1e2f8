"""A built model, stated again: as declarations, as a file, and as a fingerprint; and whether two are equal."""

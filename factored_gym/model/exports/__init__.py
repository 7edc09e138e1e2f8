"""A built model, stated again: as declarations, as a file, and as a fingerprint."""

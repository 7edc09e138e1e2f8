"""Runs agents on one env, fairly and resumably, and reports the outcome."""

"""Builds models from problems that were written for other tools."""

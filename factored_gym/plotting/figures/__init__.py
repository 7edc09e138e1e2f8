"""Matplotlib figures of plain numbers. They draw what they are given, and compute nothing."""

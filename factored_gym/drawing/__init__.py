"""Plots and canvases. They draw the plain numbers that they are given, and compute nothing."""

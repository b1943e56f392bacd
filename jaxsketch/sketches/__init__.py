"""Sketch operators: one file for each family."""

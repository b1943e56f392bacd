"""Solvers: one file for each."""

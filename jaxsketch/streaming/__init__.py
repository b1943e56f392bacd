"""Sketching a matrix that arrives in blocks of rows."""

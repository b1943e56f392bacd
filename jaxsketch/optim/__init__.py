"""Sketched Newton as optax transformations."""

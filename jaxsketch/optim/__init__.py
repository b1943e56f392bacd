"""Sketched Newton as optax transformations."""

__all__: list[str] = []

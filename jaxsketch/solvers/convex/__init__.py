"""The engine of least squares with a convex constraint or penalty."""

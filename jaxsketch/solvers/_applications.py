"""The exports of the solvers for the papers' applications."""

__all__: list[str] = []

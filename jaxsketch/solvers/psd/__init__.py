"""Positive semidefinite matrices: low-rank approximations, and the solver they precondition."""

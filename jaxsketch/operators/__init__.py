"""The operator interface, and one file for each kind of matrix."""

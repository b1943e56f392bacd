"""Factorisations that reveal the rank or the leading part of a matrix."""

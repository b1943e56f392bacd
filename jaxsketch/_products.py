"""The path under which pickles from version 0.1 name the lazy products."""

from jaxsketch.operators.products import KhatriRao, Kronecker

__all__ = ["KhatriRao", "Kronecker"]

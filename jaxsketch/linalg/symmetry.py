"""Tells from a small projection of a matrix whether it is Hermitian and semidefinite."""

from jaxsketch._core.arithmetic import adjoint, largest
from jaxsketch._core.arrays import Array
from jaxsketch.linalg.rounding import epsilon


def beyond_rounding(excess: Array, size: Array) -> Array:
    """Whether `excess` is more than half the digits of `size`. Products may lose that many."""
    return excess > epsilon(size.dtype) ** 0.5 * size


def is_unsymmetric(core: Array, size: Array) -> Array:
    """Whether a matrix with entries of up to about `size` differs from its adjoint."""
    return beyond_rounding(largest(core - adjoint(core), None), size)


def hermitian_part(core: Array) -> Array:
    """The nearest Hermitian matrix."""
    return (core + adjoint(core)) / 2

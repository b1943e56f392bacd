"""Hermitian matrices with known spectra, and kernel matrices with their dense definitions."""

import jax.numpy as jnp
import numpy as np
import scipy.sparse.linalg
from support import normal

import jaxsketch as js

N = 160
POINTS = normal((N, 2), seed=3)


def hermitian(values, dtype=np.float64, n=N):
    """A matrix with these eigenvalues, and zeros for the rest."""
    U = np.linalg.qr(normal((n, len(values)), dtype, 7).astype(np.result_type(dtype, float)))[0]
    A = (U * np.asarray(values)) @ U.conj().T
    return ((A + A.conj().T) / 2).astype(dtype)


def gaussian_kernel(points, length=1.0):
    return js.kernel_operator(lambda x, y: jnp.exp(-jnp.sum((x - y) ** 2) / length**2 / 2), points)


def dense_gaussian_kernel(points, length=1.0):
    return np.exp(-np.sum((points[:, None] - points[None]) ** 2, axis=2) / length**2 / 2)


def by_products(A):
    """A NumPy matrix as an operator that hides its entries, and still compiles nothing."""
    return scipy.sparse.linalg.aslinearoperator(A)


def central_difference(function, step=1e-6):
    """The derivative at zero of a function of one number."""
    return (function(step) - function(-step)) / (2 * step)

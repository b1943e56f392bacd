"""Problems and independent answers for the tests of `js.lstsq`."""

import numpy as np
import scipy.linalg
from support import KEY, normal

import jaxsketch as js

# Most tests share this shape, so that they share compiled programs.
N, D = 2053, 20
# Options that send an N × D problem down the sketched path, and down the one chosen from its shape.
SKETCHED, AUTOMATIC = {"m": 8 * D}, {}
PATHS = {"sketched": SKETCHED, "automatic": AUTOMATIC}


def solve(A, b, options=SKETCHED, **more):
    return js.lstsq(KEY, A, b, **options, **more)


def conditioned(condition, residual, dtype=np.float64, *, coherent=False, seed=0):
    """A with geometrically falling singular values, and b at a given distance from its range."""
    basis = normal((N, D + 1), seed=seed)
    if coherent:
        basis[D:, :D] *= 1e-4
    U, V = np.linalg.qr(basis)[0], np.linalg.qr(normal((D, D), seed=seed + 1))[0]
    A = U[:, :D] * np.geomspace(1, 1 / condition, D) @ V
    x = normal(D, seed=seed + 2)
    return A.astype(dtype), (A @ x / np.linalg.norm(x) + residual * U[:, D]).astype(dtype)


def householder(A, b):
    """LAPACK's QR solution, in the precision of A."""
    rotated, R = scipy.linalg.qr_multiply(A, b.conj(), mode="right")
    return scipy.linalg.solve_triangular(R, rotated.conj())


def backward_error(A, b, x):
    """The smallest ‖ΔA‖_F / ‖A‖_F that makes x exact, to within √2 (Karlson and Waldén)."""
    A, b, x = (np.asarray(z, np.longdouble) for z in (A, b, x))
    r = b - A @ x
    _, s, Vh = np.linalg.svd(A.astype(float), full_matrices=False)
    damped = Vh @ (A.T @ r) / np.sqrt(s**2 * (x @ x) + r @ r)
    return float(np.sqrt(damped @ damped) / np.linalg.norm(s))


def reference(A, b, weights=None, ridge=0.0):
    """The minimum-norm solution from NumPy's SVD, in double precision."""
    A, b = (np.asarray(z).astype(np.result_type(z, float)) for z in (A, b))
    if weights is not None:
        A, b = (A.T * np.sqrt(weights)).T, (b.T * np.sqrt(weights)).T
    if ridge:
        A = np.concatenate([A, np.sqrt(ridge) * np.eye(A.shape[1])])
        b = np.concatenate([b, np.zeros((A.shape[1], *b.shape[1:]))])
    return np.linalg.lstsq(A, b, rcond=1e-12)[0]


def assert_solves(fit, expected, tolerance=1e-12):
    """The fit is ok, close to `expected`, and within its own bound up to the reference's error."""
    assert fit.ok, fit
    assert fit.x.shape == fit.error_bound.shape == expected.shape
    error, size = np.abs(np.asarray(fit.x) - expected), np.abs(expected).max(initial=0)
    assert np.all(error <= tolerance * size), (error.max(), size)
    assert np.all(error <= np.asarray(fit.error_bound) + 1e-14 * size)

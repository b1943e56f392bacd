"""The guarded factorisations against JAX's own, which have independent derivative rules."""

import functools
import re

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import pytest
from quick import quick_jit
from support import assert_close, normal

from jaxsketch.kernels import lapack

PEER = {
    "cholesky": jnp.linalg.cholesky,
    "eigh": jnp.linalg.eigh,
    "qr": jnp.linalg.qr,
    "solve": jnp.linalg.solve,
    "solve_triangular": jax.scipy.linalg.solve_triangular,
    "svd": functools.partial(jnp.linalg.svd, full_matrices=False),
}


def low_rank(U, s, Vh):
    """Unlike the factors, this does not depend on the phases of the singular vectors."""
    return s, (U[:, :2] * s[None, :2].astype(U.dtype)) @ Vh[:2]


CASES = {
    "cholesky": lambda f, X: f(X.conj().T @ X),
    "eigh": lambda f, X: tuple(f(X.conj().T @ X)),
    "qr": lambda f, X: (tuple(f(X)), f(X, mode="r")),
    "solve": lambda f, X: f(X[:3], X[2:, :2]),
    "solve_triangular": lambda f, X: (f(X[:3], X[2:]), f(X[:3], X[4], lower=True)),
    "svd": lambda f, X: (low_rank(*f(X)), low_rank(*f(X.T)), f(X, compute_uv=False)),
}


def matrices(count):
    rng = np.random.default_rng(0)
    return rng.normal(size=(count, 5, 3)) + 1j * rng.normal(size=(count, 5, 3))


def flat(name, function, X):
    return jnp.concatenate(
        [part.ravel().astype(X.dtype) for part in jax.tree.leaves(CASES[name](function, X))]
    )


@pytest.mark.parametrize("name", CASES)
def test_values_and_derivatives_are_jax_own_but_lapack_gets_no_batch(name):
    def derivatives(function, X, dX):
        value, tangent = jax.jvp(functools.partial(flat, name, function), (X,), (dX,))
        return value, tangent, jax.vjp(functools.partial(flat, name, function), X)[1](tangent)

    X, dX = matrices(4).reshape(2, 2, 5, 3)
    ours = jax.vmap(functools.partial(derivatives, getattr(lapack, name)))
    theirs = jax.vmap(functools.partial(derivatives, PEER[name]))
    for mine, expected in zip(
        *(jax.tree.leaves(quick_jit(f)(X, dX)) for f in (ours, theirs)), strict=True
    ):
        np.testing.assert_allclose(mine, expected, atol=1e-9)

    def batch_ranks(function):
        module = jax.jit(function).lower(X, dX).as_text()
        return set(re.findall(r'@lapack.*num_batch_dims = "(\d)"', module))

    assert batch_ranks(ours) == {"0"} and "1" in batch_ranks(theirs)


def test_a_wide_qr_has_the_derivatives_of_finite_differences():
    (X, dX), step = matrices(2).mT, 1e-6
    tangents = jax.jvp(lapack.qr, (X,), (dX,))[1]
    above, below = np.linalg.qr(X + step * dX), np.linalg.qr(X - step * dX)
    for tangent, high, low in zip(tangents, above, below, strict=True):
        np.testing.assert_allclose(tangent, (high - low) / (2 * step), atol=1e-6)


@pytest.mark.parametrize("name", ["eigh", "svd"])
def test_an_iteration_gives_nan_for_a_matrix_that_is_not_finite(name):
    parts = getattr(lapack, name)(jnp.eye(3).at[0, 1].set(jnp.inf))
    assert all(np.isnan(part).all() for part in parts)


@pytest.mark.parametrize("lower", [False, True])
def test_numpy_solves_with_one_triangle_and_divides_by_a_zero_pivot(lower):
    T, B = normal((70, 70), np.complex64) + 20 * np.eye(70, dtype=np.float32), normal((70, 20))
    B, triangle = B.astype(np.complex64), np.tril(T) if lower else np.triu(T)
    assert_close(triangle @ lapack.solve_triangular(T, B, lower=lower), B, 10)
    T[40, 40] = 0
    assert not np.isfinite(lapack.solve_triangular(T, B, lower=lower)[40]).any()

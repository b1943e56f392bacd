"""The routes of the rank-revealing factorisation that only large matrices take."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import normal

from jaxsketch.linalg.cholesky_qr import factorize, factorize_to_precondition


def with_singular_values(m, values, dtype=float):
    d = len(values)
    U, V = np.linalg.qr(normal((m, d), dtype))[0], np.linalg.qr(normal((d, d), dtype, 1))[0]
    return U * values @ V


precondition = jax.jit(factorize_to_precondition)


@pytest.mark.parametrize("ridge", [0.0, 1e-17])
@pytest.mark.parametrize("condition", [10, 1e7, 1e10, 1e13])
def test_a_preconditioner_whitens_at_any_condition(condition, ridge, strict):
    X, scale = with_singular_values(1024, np.geomspace(1, 1 / condition, 128), complex), 4.0
    factor = precondition(X / scale, np.full(128, scale), np.float64(ridge))
    whole = np.concatenate([X, ridge**0.5 * np.eye(128)])
    assert factor.rank == 128 and factor.finite
    np.testing.assert_allclose(np.linalg.svd(whole @ factor.whitener / scale)[1], 1, atol=1e-2)
    np.testing.assert_allclose(factor.norms * scale, np.linalg.norm(whole, axis=0))
    assert factor.condition > np.linalg.cond(whole / np.asarray(factor.norms)) / 1.01


def test_two_gram_matrices_do_not_hide_a_dependent_column():
    X = normal((1024, 128), complex)
    for column in (X[:, 0], X[:, :127] @ normal(127), 0):
        X[:, 127] = column
        assert precondition(X, np.ones(128), np.float64(0)).rank == 127


def dependent(kind, X):
    """Returns the nullity."""
    if kind == "few":
        X[:, 3], X[:, 50], X[:, 200] = 2 * X[:, 300], 0, X[:, 100:110].sum(axis=1)
        return 3
    if kind == "many":
        X[:, :40] = X[:, 40:80]
        return 40
    if kind == "near":
        X[:, 3], X[:, 4] = X[:, 300], X[:, 301] + 1e-10 * X[:, 4]
    else:
        # No pivot is tiny, so only an SVD can tell.
        X[:] = np.linalg.qr(X)[0] @ (np.eye(384) - 2 * np.eye(384, k=1))
    return 1


@pytest.mark.parametrize("kind", ["few", "many", "near", "hidden"])
def test_a_wide_triangle_has_the_rank_and_solution_of_the_svd(kind, strict):
    X, Y = normal((400, 384), complex), normal((400, 1), complex, 1)
    rank, scale = 384 - dependent(kind, X), 2.0 ** (np.arange(384) % 5)
    factor, x = jax.device_get(jax.jit(factorize)(X, Y, jnp.asarray(scale), None))
    assert factor.rank == rank
    # The SVD gives the condition number itself, and deflation a bound.
    s = np.linalg.svd(X / np.where(factor.norms > 0, factor.norms, 1))[1]
    assert (factor.condition > 2 * s[0] / s[rank - 1]) == (kind == "few")
    expected = np.linalg.lstsq(X * scale, Y, rcond=1e-14)[0]
    tolerance = 1e-3 if kind == "near" else 1e-10
    assert np.linalg.norm(x / scale[:, None] - expected) < tolerance * np.linalg.norm(expected)
    null = factor.null[:, rank:]
    np.testing.assert_allclose(null.conj().T @ null, np.eye(384 - rank), atol=1e-13)
    assert np.abs(X * scale @ null).max() < 1e-11


def test_only_the_right_hand_side_may_vary_inside_shard_map():
    def solve(X, Y):
        return factorize(X, Y, jnp.ones(400), None)[1]

    mesh = jax.make_mesh((1,), ("i",), axis_types=(jax.sharding.AxisType.Auto,))
    each = jax.shard_map(solve, mesh=mesh, in_specs=(jax.P(), jax.P("i")), out_specs=jax.P("i"))
    assert jax.eval_shape(each, np.ones((800, 400)), np.ones((800, 2))).shape == (400, 2)

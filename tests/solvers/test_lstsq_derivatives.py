"""The implicit derivatives of `js.lstsq`, against finite differences of NumPy's solution."""

import re

import jax
import jax.numpy as jnp
import lineax as lx
import numpy as np
import pytest
from jax.experimental.sparse import BCOO
from lstsq_cases import reference, solve
from support import KEY, assert_close, normal

import jaxsketch as js
from jaxsketch.lineax import SketchedLeastSquares

OPTIONS = {"m": 40}
STEP = 1e-5


def outputs(A, b, weights, ridge):
    fit = solve(A, b, OPTIONS, weights=weights, ridge=ridge)
    return fit.x, fit.residual_norm


def expected_outputs(A, b, weights, ridge):
    x = reference(A, b, weights, ridge)
    return x, np.sqrt(weights @ np.abs(A @ x - b) ** 2)


def inner(left, right):
    return sum(np.sum(np.asarray(u) * v).real for u, v in zip(left, right, strict=True))


@jax.jit
def both_modes(point, direction, cotangent):
    _, forward = jax.linearize(outputs, *point)
    return forward(*direction), jax.linear_transpose(forward, *point)(cotangent)


@pytest.mark.parametrize("shape", [(200, 4), (4, 200)], ids=["tall", "wide"])
@pytest.mark.parametrize("kind", ["generic", "orthonormal", "rank deficient"])
def test_forward_and_reverse_match_finite_differences(shape, kind):
    n, d = shape
    rank = 3 if kind == "rank deficient" else 4
    left, right = normal((n, rank), complex), normal((rank, d), complex, 1)
    weights, ridge = 1 + np.abs(normal(n, seed=3)), 0.0 if rank == 3 else 0.7
    if kind == "orthonormal":
        left, right, weights = np.linalg.qr(left)[0], np.linalg.qr(right.T)[0].T, np.ones(n)
    moves = normal(left.shape, complex, 4), normal(right.shape, complex, 5)
    b, db, dw = normal((n, 2), complex, 2), normal((n, 2), complex, 6), normal(n, seed=7)

    # The rank stays the same along this path, while the null space and the range both turn.
    def path(t):
        return (
            (left + t * moves[0]) @ (right + t * moves[1]),
            b + t * db,
            weights + t * dw,
            ridge * (1 + t),
        )

    direction = moves[0] @ right + left @ moves[1], db, dw, ridge
    ends = zip(expected_outputs(*path(STEP)), expected_outputs(*path(-STEP)), strict=True)
    expected = [(after - before) / (2 * STEP) for after, before in ends]
    cotangent = normal((d, 2), complex, 8), normal(2, seed=9)
    forward, reverse = both_modes(path(0), direction, cotangent)
    for found, wanted in zip(forward, expected, strict=True):
        np.testing.assert_allclose(found, wanted, rtol=0, atol=1e-6 * np.abs(wanted).max())
    np.testing.assert_allclose(inner(reverse, direction), inner(cotangent, expected), rtol=1e-5)


def test_gradient_of_a_vmapped_solve_equals_a_loop_in_float32_at_any_scale(strict):
    A, B = normal((200, 4)), normal((3, 200), seed=1)
    residuals = B.T - A @ reference(A, B.T)
    dual = np.linalg.solve(A.T @ A, np.ones(4))
    expected = sum(
        np.outer(r, dual) - np.outer(A @ dual, reference(A, b))
        for r, b in zip(residuals.T, B, strict=True)
    )
    gradient = jax.jit(jax.grad(lambda A, B: jax.vmap(lambda b: solve(A, b, OPTIONS).x)(B).sum()))
    with jax.enable_x64(False):
        for size in (1, 1e20, 1e-20):
            assert_close(gradient(A * size, B * size), expected / size)


def test_a_float32_tangent_over_millions_of_rows_does_not_stall():
    A, b = np.full((2**21, 1), 0.1, np.float32), np.full(2**21, 0.3, np.float32)
    with jax.enable_x64(False):
        tangent = jax.jit(lambda A, b: jax.jvp(lambda b: solve(A, b, {}).x, (b,), (b,))[1])(A, b)
    np.testing.assert_allclose(tangent, 3, rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("shape", [(30, 4), (600, 4), (4, 600)])
def test_batched_derivatives_pass_lapack_no_batch(shape):
    gradient = jax.grad(lambda A, b: solve(A, b, {}).x.sum())
    module = jax.jit(jax.vmap(gradient)).lower(np.ones((2, *shape)), np.ones((2, shape[0])))
    assert set(re.findall(r'@lapack.*num_batch_dims = "(\d)"', module.as_text())) == {"0"}


@pytest.mark.slow
def test_second_derivatives_with_sparse_input():
    A = BCOO.fromdense(normal((200, 4)) * (normal((200, 4), seed=1) > 0))
    b, move = normal(200, seed=2), normal(A.nse, seed=3)

    def loss(t, solver):
        return jnp.sum(solver(BCOO((A.data + t * move, A.indices), shape=A.shape), 1 + t) ** 3)

    def dense(A, ridge):
        A = A.todense()
        return jnp.linalg.solve(A.T @ A + ridge * jnp.eye(4), A.T @ b)

    curvature = jax.jit(jax.hessian(loss), static_argnums=1)
    found = curvature(0.0, lambda A, ridge: solve(A, b, OPTIONS, ridge=ridge).x)
    np.testing.assert_allclose(found, curvature(0.0, dense), rtol=1e-10)


def test_the_backward_pass_neither_factorises_nor_keeps_iterates():
    A, b = normal((200, 4)), normal(200, seed=1)

    def pull(A, b):
        return jax.vjp(lambda A, b: solve(A, b, OPTIONS).x, A, b)[1]

    saved = jax.eval_shape(pull, A, b)
    assert sum(leaf.size for leaf in jax.tree.leaves(saved)) < 8 * A.size
    backward = str(jax.make_jaxpr(lambda f: f(np.ones(4)))(saved))
    assert "normal_residual" in backward
    assert not any(name in backward for name in ("sparse_sign", "svd[", "qr[", "cholesky"))


@pytest.mark.parametrize("shape", [(200, 4), pytest.param((4, 200), marks=pytest.mark.slow)])
def test_lineax_solver_matches_its_svd(shape):
    A, b = normal(shape, complex), normal(shape[0], complex, 1)

    def loss(A, b, solver):
        fit = lx.linear_solve(lx.MatrixLinearOperator(A), b, solver)
        return jnp.sum(fit.value**2).real

    run = jax.value_and_grad(loss, (0, 1))
    found = jax.jit(lambda A, b: run(A, b, SketchedLeastSquares(KEY, m=40)))(A, b)
    expected = jax.jit(lambda A, b: run(A, b, lx.SVD()))(A, b)
    jax.tree.map(assert_close, found, expected)


@pytest.mark.slow
def test_lineax_solver_takes_pytrees_and_reports_faults():
    A, b = normal((200, 4)), normal(200, seed=1)
    structure = {"u": jax.ShapeDtypeStruct((), float), "v": jax.ShapeDtypeStruct((3,), float)}
    operator = lx.FunctionLinearOperator(lambda x: A[:, 0] * x["u"] + A[:, 1:] @ x["v"], structure)
    run = jax.jit(
        lambda b: lx.linear_solve(operator, b, SketchedLeastSquares(KEY, m=40), throw=False)
    )
    fit = run(b)
    assert fit.result == lx.RESULTS.successful and fit.stats["num_steps"] > 0
    assert_close(jnp.append(fit.value["u"], fit.value["v"]), reference(A, b))
    assert run(b * np.nan).result == lx.RESULTS.nonfinite_input


def test_kronecker_gradient():
    A1, A2, b = normal((5, 2)), normal((5, 2), seed=1), normal(25, seed=2)
    found = jax.jit(jax.grad(lambda A1: js.lstsq(KEY, js.Kronecker(A1, A2), b).x.sum()))(A1)
    ends = [reference(np.kron(A1 + t * A2, A2), b).sum() for t in (STEP, -STEP)]
    np.testing.assert_allclose(np.sum(found * A2), (ends[0] - ends[1]) / (2 * STEP), rtol=1e-6)

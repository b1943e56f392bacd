"""Operators from functions: their derivatives, their memory, and what is no operator."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from quick import quick_jit
from support import KEY, assert_close, normal

import jaxsketch as js

N, D = 600, 3
G, H, b = normal((N, D)), normal((N, D), seed=1), normal(N, seed=2)
POINTS, CENTRES = np.linspace(0, 2, N), np.arange(D, dtype=float)


def with_transpose(matrix):
    return js.operator(lambda x: matrix @ x, matrix.shape, transpose=lambda y: y @ matrix)


# Each is a function of one number, as an operator and as a dense matrix.
PARAMETRIZED = {
    "function": (lambda t: js.operator(lambda x: G @ x + t * (H @ x), (N, D)), lambda t: G + t * H),
    "given transpose": (lambda t: with_transpose(G + t * H), lambda t: G + t * H),
    "jacobian": (
        lambda t: js.jacobian_operator(lambda w: jnp.sin(G @ w), jnp.full(D, t)),
        lambda t: np.cos(t * G.sum(axis=1))[:, None] * G,
    ),
    "kernel": (
        lambda t: js.kernel_operator(lambda x, y: jnp.exp(-((x - y) ** 2) / t), POINTS, CENTRES),
        lambda t: np.exp(-((POINTS[:, None] - CENTRES) ** 2) / t),
    ),
}
FUNCTIONS = {
    "lstsq": lambda A: js.lstsq(KEY, A, b).x[0],
    "sketched_lstsq": lambda A: js.sketched_lstsq(KEY, A, b, m=50).x[0],
    "randomized_svd": lambda A: js.randomized_svd(KEY, A, 1, oversample=1).s[0],
    "leverage_scores": lambda A: js.leverage_scores(A) @ b,
}


@pytest.mark.parametrize(
    ("kind", "name"), [*zip(PARAMETRIZED, FUNCTIONS, strict=True), ("given transpose", "lstsq")]
)
def test_gradients_reach_what_the_function_closes_over(kind, name):
    (make, dense), function, step = PARAMETRIZED[kind], FUNCTIONS[name], 1e-5
    slope = (function(dense(0.7 + step)) - function(dense(0.7 - step))) / (2 * step)
    np.testing.assert_allclose(quick_jit(jax.grad(lambda t: function(make(t))))(0.7), slope, 1e-6)


def test_a_scipy_operator_has_derivatives_in_b_under_vmap():
    A = scipy.sparse.linalg.aslinearoperator(G)
    gradients = quick_jit(jax.vmap(jax.grad(lambda b: js.lstsq(KEY, A, b).x[0])))(H.T[:2])
    assert_close(gradients, np.tile(np.linalg.pinv(G)[0], (2, 1)), 1e3)


def test_complex_and_wide_operators():
    Z = normal((N, D), complex)
    tall = scipy.sparse.linalg.aslinearoperator(Z)
    assert_close(js.lstsq(KEY, tall, b).x, np.linalg.lstsq(Z, b)[0], 1e3)
    expected = np.linalg.lstsq(Z.T, b[:D])[0]
    assert_close(js.lstsq(KEY, tall.T, b[:D]).x, expected, 1e3)
    wide = js.operator(lambda x: x @ Z, (D, N), complex)
    assert_close(quick_jit(js.lstsq)(KEY, wide, b[:D]).x, expected, 1e3)


def test_a_dependent_column_gives_the_solution_of_minimum_norm():
    A = np.column_stack([G, G[:, 0] + G[:, 1]])
    fit = js.lstsq(KEY, scipy.sparse.linalg.aslinearoperator(A), b)
    assert fit.ok and fit.rank == D
    assert_close(fit.x, np.linalg.lstsq(A, b)[0], 1e3)


def test_an_ill_conditioned_operator_takes_fewer_products_than_lsmr():
    U, V = np.linalg.qr(normal((4000, 40)))[0], np.linalg.qr(normal((40, 40)))[0]
    A, c, products = U * np.geomspace(1, 1e-8, 40) @ V, normal(4000, seed=1), []

    def counted(matrix):
        return lambda x: products.append(1) or matrix @ x

    operator = scipy.sparse.linalg.LinearOperator(A.shape, counted(A), counted(A.T), dtype=float)
    fit, ours = js.lstsq(KEY, operator, c), len(products)
    theirs = scipy.sparse.linalg.lsmr(operator, c, atol=0, btol=0, conlim=0, maxiter=ours)[0]
    errors = np.linalg.norm((np.stack([fit.x, theirs]) - np.linalg.lstsq(A, c)[0]) @ A.T, axis=1)
    assert fit.ok and errors[0] < 1e-5 < errors[1]


@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_large_operator_is_never_formed(name):
    n, d = 2**20, 256

    def run(pulse, b):
        A = js.operator(lambda x: pulse * jnp.tile(x, n // d), (n, d))
        if name == "leverage_scores":
            return js.leverage_scores(A)
        if name == "randomized_svd":
            return js.randomized_svd(KEY, A, 2, oversample=2)
        return getattr(js, name)(KEY, A, b).x

    vector = jax.ShapeDtypeStruct((n,), float)
    memory = quick_jit(run).lower(vector, vector).compile().memory_analysis()
    assert memory.temp_size_in_bytes < 8 * n * d / 4


def test_a_sketch_of_few_rows_takes_products_with_the_transpose():
    diagonal = np.arange(1.0, 2001.0)
    S, A = js.sparse_sign(KEY, 3, 2000), js.operator(lambda x: diagonal * x, (2000, 2000))
    assert_close(S @ A, S.todense() * diagonal)


def test_the_svd_of_a_scipy_operator_takes_far_fewer_products_than_it_has_columns():
    diagonal, products = 0.5 ** np.arange(2000), []

    def product(x):
        products.append(1)
        return diagonal * x.ravel()

    A = scipy.sparse.linalg.LinearOperator((2000, 2000), product, product, dtype=float)
    assert_close(js.randomized_svd(KEY, A, 3).s, diagonal[:3], 1e4)
    assert len(products) < 200


@pytest.mark.parametrize(
    "function",
    [jnp.sin, lambda x: x + 1e-9, lambda x: x * x[0], jnp.round, lambda x: jnp.clip(x, -99, 99)],
    ids=["sin", "affine", "quadratic", "steps", "clip"],
)
def test_a_function_that_is_not_linear_is_refused(function):
    with pytest.raises(ValueError, match="fn is not linear"):
        js.operator(function, (D, D))
    with pytest.raises(ValueError, match="fn is not linear"):
        jax.eval_shape(lambda: js.operator(function, (D, D)))


def test_a_fault_that_depends_on_traced_arrays_gives_nan():
    product = quick_jit(lambda offset: js.operator(lambda x: x + offset, (D, D)) @ jnp.ones(D))
    assert np.isnan(product(1.0)).all() and np.array_equal(product(0.0), np.ones(D))


def test_other_libraries_and_subclasses_are_checked_too():
    class Shifted(js.Operator):
        def matmat(self, x):
            return x + 1

    class Short(js.Operator):
        def matmat(self, x):
            return x[1:]

    shifted = scipy.sparse.linalg.LinearOperator((D, D), lambda x: x + 1, dtype=float)
    for A in (shifted, Shifted((D, D))):
        with pytest.raises(ValueError, match="A is not linear"):
            js.lstsq(KEY, A, np.ones(D))
    with pytest.raises(ValueError, match=r"product of shape \(3, \d\)"):
        js.lstsq(KEY, Short((D, D)), np.ones(D))


def test_wrong_shapes_types_and_transposes_are_named():
    with pytest.raises(ValueError, match=r"fn must map shape \(3,\) to shape \(5,\)"):
        js.operator(lambda x: G @ x, (5, D))
    with pytest.raises(ValueError, match=r"transpose must map shape \(600,\)"):
        js.operator(lambda x: G @ x, (N, D), transpose=lambda y: y)
    with pytest.raises(ValueError, match="transpose of fn does not belong"):
        js.operator(lambda x: G @ x, (N, D), transpose=lambda y: 1.001 * y @ G)
    with pytest.raises(TypeError, match="dtype=complex"):
        js.operator(jnp.fft.fft, (D, D))
    with pytest.raises(ValueError, match="one number"):
        js.hessian_operator(jnp.sin, jnp.ones(D))
    with pytest.raises(ValueError, match="one number"):
        js.kernel_operator(jnp.subtract, G)


def test_only_what_needs_the_transpose_asks_for_it():
    A = scipy.sparse.linalg.LinearOperator(G.shape, lambda x: G @ x, dtype=float)
    assert_close(js.sketched_lstsq(KEY, A, b, m=50).x, js.sketched_lstsq(KEY, G, b, m=50).x)
    with pytest.raises(TypeError, match="needs the transpose"):
        js.lstsq(KEY, A, b)

    def until_done(x):
        return jax.lax.while_loop(lambda c: c[0] < 2, lambda c: (c[0] + 1, 2 * c[1]), (0, x))[1]

    A = js.operator(until_done, (D, D))
    assert np.array_equal(A @ np.ones(D), np.full(D, 4))
    assert quick_jit(lambda: js.sketch_and_solve(np.eye(D), A, np.ones(D)))().ok
    with pytest.raises(TypeError, match="needs the transpose"):
        A.T @ np.ones(D)


def test_operators_share_code_if_they_compute_alike_and_hold_their_own_arrays():
    def scaled(x):
        return factor * (values * x)

    factor, values = 2.0, np.ones(D)
    first = js.operator(scaled, (D, D))
    values *= 5
    second = js.operator(scaled, (D, D))
    factor = 3.0
    third = js.operator(scaled, (D, D))
    assert jax.tree.structure(first) == jax.tree.structure(second) != jax.tree.structure(third)
    assert [float((A @ np.ones(D))[0]) for A in (first, second, third)] == [2, 10, 15]

"""Every kind of operator goes through every function that takes one, against its dense matrix."""

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pandas as pd
import pytest
import scipy.linalg
import scipy.sparse
from jax.experimental.sparse import BCOO
from quick import quick_jit
from scipy.sparse.linalg import aslinearoperator
from support import KEY, assert_close, normal

import jaxsketch as js

N, D, M = 600, 4, 100
G, LEFT, RIGHT = normal((N, D)), normal((30, 2), seed=1), normal((20, 2), seed=2)
PULSE, POINTS, CENTRES = normal(N - D + 1, seed=3), np.linspace(0, 3, N), np.arange(D, dtype=float)
WIDE_FACTORS = normal((30, D), seed=4), normal((20, D), seed=5)
SPARSE, WHOLE, START = np.where(G > 0.5, G, 0), np.round(9 * G), np.array([0.5, -0.2, 0.1, 0.3])
CONVOLUTION = scipy.linalg.convolution_matrix(PULSE, D)
SQUARE = G[:D].T @ G[:D] + np.eye(D)


class Tiled(js.Operator):
    """A block repeated down the rows, as a user might write it."""

    block: jax.Array

    def matmat(self, x):
        return jnp.tile(self.block @ x, (self.shape[0] // len(self.block), 1))


def in_numpy(matrix):
    """A function that JAX can neither look into nor batch."""
    result = jax.ShapeDtypeStruct((2 * len(matrix),), np.uint32)

    def on_bits(bits):
        return (matrix @ np.array(bits).view(float)).view(np.uint32)

    return lambda x: jax.pure_callback(on_bits, result, x.view(np.uint32)).view(float)


def lineax_function():
    inputs = {"a": jax.ShapeDtypeStruct((1, 3), float), "b": jax.ShapeDtypeStruct((), float)}
    return lineax.FunctionLinearOperator(lambda x: G[:, :3] @ x["a"][0] + G[:, 3] * x["b"], inputs)


def model(parameters, X):
    return jnp.sin(X @ jnp.concatenate(parameters))


# Each kind, and its matrix from the definition.
COMPILED = {
    "dense": (lambda: jnp.asarray(G), G),
    "BCOO": (lambda: BCOO.from_scipy_sparse(scipy.sparse.coo_array(SPARSE)), SPARSE),
    "Kronecker": (lambda: js.Kronecker(LEFT, RIGHT), np.kron(LEFT, RIGHT)),
    "KhatriRao": (lambda: js.KhatriRao(*WIDE_FACTORS), scipy.linalg.khatri_rao(*WIDE_FACTORS)),
    "function": (lambda: js.operator(lambda x: jnp.convolve(PULSE, x), (N, D)), CONVOLUTION),
    "given transpose": (lambda: js.operator(in_numpy(G), (N, D), transpose=in_numpy(G.T)), G),
    "jacobian": (
        lambda: js.jacobian_operator(model, (START[:1], START[1:]), G),
        np.cos(G @ START)[:, None] * G,
    ),
    "hessian": (lambda: js.hessian_operator(lambda w: w @ SQUARE @ w / 2, START), SQUARE),
    "kernel": (
        lambda: js.kernel_operator(lambda x, y: jnp.exp(-((x - y) ** 2)), POINTS, CENTRES),
        np.exp(-((POINTS[:, None] - CENTRES) ** 2)),
    ),
    "subclass": (lambda: Tiled((N, D), jnp.asarray(G[:50])), np.tile(G[:50], (12, 1))),
    "lineax": (lineax_function, G),
    "SciPy operator": (lambda: aslinearoperator(G), G),
}
ON_HOST = {
    "row-major": (lambda: G, G),
    "column-major": (lambda: np.asfortranarray(G), G),
    "strided": (lambda: np.repeat(G, 2, axis=1)[:, ::2], G),
    "integers": (lambda: WHOLE.astype(np.int16), WHOLE),
    "frame": (lambda: pd.DataFrame(WHOLE).astype({0: int}), WHOLE),
    "JAX array at hand": COMPILED["dense"],
    "SciPy sparse": (lambda: scipy.sparse.csr_array(SPARSE), SPARSE),
    "padded BCOO at hand": (lambda: BCOO.fromdense(SPARSE, nse=N * D), SPARSE),
    "kernel at hand": COMPILED["kernel"],
    "function at hand": COMPILED["function"],
    "jacobian at hand": COMPILED["jacobian"],
    "SciPy operator at hand": COMPILED["SciPy operator"],
}
KINDS = COMPILED | ON_HOST
# These compute as another kind does, or have files of their own.
SLOW = {"dense", "Kronecker", "KhatriRao", "given transpose", "subclass", "lineax"}


def target(n):
    return normal(n, seed=9)


def sketch(n):
    return js.mixed_srht(KEY, M, n)


def results(kind):
    """What each function gives for one kind. They share a program, to spare compiling."""
    make, dense = KINDS[kind]
    n = len(dense)

    def everything(b):
        A = make()
        P = js.preconditioner(KEY, A)
        return {
            "sketch": sketch(n) @ A,
            "sketched_lstsq": js.sketched_lstsq(KEY, A, b, m=M, sketch=js.mixed_srht),
            "lstsq": js.lstsq(KEY, A, b),
            "preconditioner": (P.matrix, P.ok),
            "randomized_svd": js.randomized_svd(KEY, A, 1, oversample=2, power_iterations=40),
            "leverage_scores": js.leverage_scores(A),
            "approximate_leverage_scores": js.approximate_leverage_scores(KEY, A, eps=2.0),
        }

    run = quick_jit(everything) if kind in COMPILED else everything
    return jax.device_get(run(target(n))), dense


@pytest.mark.parametrize(
    "kind", [pytest.param(kind, marks=[pytest.mark.slow] * (kind in SLOW)) for kind in KINDS]
)
def test_every_function_agrees_with_the_dense_matrix(kind):
    found, dense = results(kind)
    S, b = np.asarray(sketch(len(dense)).todense()), target(len(dense))
    assert_close(found["sketch"], S @ dense)

    sketched = (S @ dense, S @ b) if len(dense) > M else (dense, b)
    assert found["sketched_lstsq"].ok and found["lstsq"].ok and found["lstsq"].rank == D
    assert_close(found["sketched_lstsq"].x, np.linalg.lstsq(*sketched)[0], 1e4)
    assert_close(found["lstsq"].x, np.linalg.lstsq(dense, b)[0], 1e4)

    matrix, ok = found["preconditioner"]
    assert ok and np.linalg.cond(dense @ matrix) < 3

    U, s, Vh = found["randomized_svd"]
    np.testing.assert_allclose(s, np.linalg.svdvals(dense)[:1], rtol=1e-3)
    assert_close(U * s, dense @ Vh.T, 1e4)

    exact, estimate = np.sum(np.linalg.qr(dense)[0] ** 2, 1), found["approximate_leverage_scores"]
    assert_close(found["leverage_scores"], exact, 1e4)
    assert np.all((estimate >= exact / 3 - 1e-20) & (estimate <= 3 * exact + 1e-20))


@pytest.mark.parametrize(
    "kind", ["Kronecker", "function", "jacobian", "hessian", "kernel", "subclass"]
)
def test_what_an_operator_offers(kind):
    make, dense = KINDS[kind]
    x, y, picks = normal((D, 2), complex), normal(len(dense)), np.array([2, -1, 2])

    def offered():
        A = make()
        assert isinstance(A, js.Operator) and (A.shape, A.dtype) == (dense.shape, np.float64)
        products = A @ x, A.T @ y, y @ A, A.todense(), A.T.todense()
        return *products, A.rows(picks), A.columns(picks), A.diagonal()

    products = dense @ x, dense.T @ y, y @ dense, dense, dense.T
    expected = *products, dense[picks], dense[:, picks], dense.diagonal()
    for actual, wanted in zip(quick_jit(offered)(), expected, strict=True):
        assert_close(actual, wanted)

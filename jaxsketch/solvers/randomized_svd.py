"""The leading singular triplets of a matrix, from a sketch of its rows."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.sparse import BCOO

from jaxsketch._core.arithmetic import adjoint, binary_scale, dot, largest, rescale
from jaxsketch._core.checks import as_key, static_int
from jaxsketch._core.dtypes import working_dtype
from jaxsketch._core.status import Status
from jaxsketch._operands import as_nonempty_matrix, densify, multiply
from jaxsketch.kernels import lapack
from jaxsketch.kernels.cholesky import inverse_cholesky
from jaxsketch.kernels.long_sums import adjoint_product, gram_matrix
from jaxsketch.kernels.sharding import with_automatic_axes
from jaxsketch.sketches.base import Sketch, apply_operand
from jaxsketch.sketches.default import family_for
from jaxsketch.sketches.family import Family, draw
from jaxsketch.solvers.dense import with_derivatives_of
from jaxsketch.solvers.solution import first_status

# Directions below this many epsilons of the largest are rounding noise, and have no derivative.
_NOISE = 30
# Cholesky's backward error grows like the root of the Gram matrix's condition number.
_MAX_GRAM_CONDITION = 1e4
# Within this range of sizes the order of a basis does not matter, which spares a call to LAPACK.
_FLAT = 16


class TruncatedSVD(NamedTuple):
    """A ≈ U @ diag(s) @ Vh. It unpacks as `U, s, Vh`.

    Attributes:
        U: Shape (n, rank), with orthonormal columns.
        s: Shape (rank,), in descending order.
        Vh: Shape (rank, d), with orthonormal rows.
    """

    U: Array
    s: Array
    Vh: Array

    @property
    def ok(self) -> Array:
        """Whether `status` is `Status.OK`."""
        return jnp.all(jnp.isfinite(self.s), axis=-1)

    @property
    def status(self) -> Array:
        """`Status.NON_FINITE` if A holds NaN or Inf or its norm overflows, else `Status.OK`."""
        return first_status((~self.ok, Status.NON_FINITE))


def randomized_svd(
    key: Array,
    A: Any,
    rank: int,
    *,
    oversample: int = 10,
    power_iterations: int = 2,
    sketch: Family | None = None,
) -> TruncatedSVD:
    """Approximates the `rank` largest singular values of A and their vectors.

    It projects A on the row space of S A (AᴴA)^q, where S has m = rank + oversample rows and q is
    `power_iterations`, and truncates the result. The basis is orthonormalised in each iteration,
    so singular values down to rounding level survive any q. A wide A is transposed first. If m
    reaches the shorter side of A, the result is exact.

    The cost is one sketch and 2q + 1 products of A with m vectors. A sparse A stays sparse.
    `predicted_low_rank_error` gives the error for q = 0, and each iteration brings it closer to
    the optimum. Derivatives hold the sketch fixed; those of U and Vh need distinct singular values.
    With A sharded, matrices of m vectors may be gathered, U among them.

    Args:
        key: A PRNG key.
        A: The n × d matrix: dense or sparse, real or complex.
        rank: The number of singular triplets, at most min(n, d).
        oversample: How many more directions to carry until the end.
        power_iterations: Raise it if the singular values decay slowly.
        sketch: A family, a `functools.partial` of one, or your own `f(key, m, A)`. By default
            `mixed_srht`.

    Returns:
        `U, s, Vh`, as a `TruncatedSVD`, in float32 or wider.

    Examples:
        >>> A = jnp.eye(500, 100) / jnp.arange(1.0, 101.0) ** 2
        >>> U, s, Vh = js.randomized_svd(jax.random.key(0), A, 3)
        >>> U.shape, (1 / s).round(2).tolist(), Vh.shape
        ((500, 3), [1.0, 4.0, 9.0], (3, 100))
    """
    key, A = as_key(key), as_nonempty_matrix("A", A)
    rank = static_int("rank", rank)
    if rank > min(A.shape):
        raise ValueError(
            f"rank must be at most {min(A.shape)} for A of shape {A.shape}, got {rank}."
        )
    m = rank + static_int("oversample", oversample, minimum=0)
    iterations = static_int("power_iterations", power_iterations, minimum=0)
    A = A if isinstance(A, BCOO) else densify("A", A, "Decompose its factors instead.")
    wide = A.shape[0] < A.shape[1]
    tall = (A.T if wide else A).astype(working_dtype(A.dtype))
    S = draw(family_for(tall, sketch), key, m, tall) if m < min(A.shape) else None
    U, s, Vh = _decompose(S, tall, rank, iterations)
    return TruncatedSVD(Vh.T, s, U.T) if wide else TruncatedSVD(U, s, Vh)


@functools.partial(jax.jit, static_argnums=(2, 3))
@with_automatic_axes
def _decompose(S: Sketch | None, A: Array | BCOO, rank: int, iterations: int) -> TruncatedSVD:
    # In the iterations, thin matrices have their long side last, where XLA multiplies fastest.
    noise = _NOISE * float(jnp.finfo(A.dtype).eps)
    if S is None:
        Vh, image = (
            jnp.eye(A.shape[1], dtype=A.dtype),
            densify("A", A, "Lower rank or oversample.").T,
        )
        scale = binary_scale(largest(image, None))
    else:
        Vh, scale = _first_basis(S, A, noise)

        def iterate(_: Array, Vh: Array) -> Array:
            # Row j of A V has about the size of singular value j in every direction. So rounding
            # in the second product is relative to that, and the long side needs no QR.
            image = rescale(_left_multiply(Vh.conj(), A.T), 1 / scale)
            return _lq(rescale(_left_multiply(image.conj(), A), 1 / scale), noise**2)[1]

        Vh = jax.lax.fori_loop(0, iterations, iterate, Vh) if iterations else Vh
        image = multiply(A, adjoint(Vh)).T

    L, Q = _lq(rescale(image, 1 / scale), noise)
    left, s, right = lapack.svd(L.T)
    U, Vh = dot(Q.T, left[:, :rank]), dot(right[:rank], Vh)
    return TruncatedSVD(U, s[:rank] * scale, Vh)


def _left_multiply(Y: Array, A: Array | BCOO) -> Array:
    return (A.T @ Y.T).T if isinstance(A, BCOO) else dot(Y, A)


def _first_basis(S: Sketch, A: Array | BCOO, noise: float) -> tuple[Array, Array]:
    """Orthonormal rows that span S A, the most important first, and the size of its entries."""
    # S is about as large as U, and a dense family would otherwise make tiles of a sparse A dense.
    Y = _left_multiply(S.todense(A.dtype), A) if isinstance(A, BCOO) else apply_operand(S, A, None)
    if Y.dtype != A.dtype:
        raise TypeError("sketch must be real for a real A. Use a real family, or make A complex.")
    scale = binary_scale(largest(Y, None))
    L, Q = _lq(rescale(Y, 1 / scale), noise)
    L = jax.lax.stop_gradient(L)
    pivots = jnp.abs(jnp.diag(L))
    flat = jnp.max(pivots) < _FLAT * jnp.min(pivots)
    rotation = jax.lax.cond(flat, lambda: jnp.eye(len(L), dtype=L.dtype), lambda: lapack.svd(L)[2])
    return dot(rotation, Q), scale


def _lq(Y: Array, noise: float) -> tuple[Array, Array]:
    """Y = L Q, with orthonormal rows in Q. Its derivatives stay finite where Y loses rank."""
    factors = _factorize(jax.lax.stop_gradient(Y))
    return with_derivatives_of(functools.partial(_nearby_lq, noise), factors, factors, (Y,))


def _factorize(Y: Array) -> tuple[Array, Array]:
    """By Cholesky twice if the rows are far from dependent, as iterations make them, else by QR.

    QR is several times slower, and leaves LAPACK's threads spinning beside the next product.
    """
    X = Y.T  # The kernels that keep long sums accurate need the long side first.
    gram = gram_matrix(X)
    norms = jnp.sqrt(jnp.diag(gram).real)
    gram = rescale(gram, 1 / jnp.outer(norms, norms))
    inverse = inverse_cholesky(gram)
    condition = jnp.linalg.norm(gram, 1) * jnp.linalg.norm(dot(adjoint(inverse), inverse), 1)
    # Squares near the bottom of the exponent range have lost terms.
    in_range = jnp.min(norms) > jnp.finfo(norms.dtype).tiny ** 0.25

    # Flat operands keep LAPACK's column-major layout from costing the other branch two copies.
    def by_cholesky(flat: Array) -> tuple[Array, Array]:
        Q = dot(flat.reshape(X.shape), adjoint(rescale(inverse, 1 / norms)))
        Q = dot(Q, adjoint(inverse_cholesky(gram_matrix(Q))))
        return Q.ravel(), jnp.triu(adjoint_product(Q, flat.reshape(X.shape)))

    def by_householder(flat: Array) -> tuple[Array, Array]:
        Q, R = lapack.qr(flat.reshape(X.shape))
        return Q.ravel(), R

    safe = in_range & (condition < _MAX_GRAM_CONDITION)
    Q, R = jax.lax.cond(safe, by_cholesky, by_householder, X.ravel())
    return R.T, Q.reshape(X.shape).T


def _nearby_lq(noise: float, factors: tuple[Array, Array], Y: Array) -> tuple[Array, Array]:
    """The factors for Y near a point where they are known. Rows that are noise do not move."""
    L, Q = factors
    pivots = jnp.abs(jnp.diag(L))
    kept = (pivots > noise * jnp.max(pivots))[:, None]
    change = jnp.where(kept, Y - jax.lax.stop_gradient(Y), 0)
    Q = Q + lapack.solve_triangular(
        jnp.where(kept, L, jnp.eye(len(L), dtype=L.dtype)), change, lower=True
    )
    Q = lapack.solve_triangular(lapack.cholesky(dot(Q, adjoint(Q))), Q, lower=True)
    return dot(Y, adjoint(Q)), Q

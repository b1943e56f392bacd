"""The leading singular triplets of a matrix, from a sketch of its rows."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jaxsketch._core.arithmetic import adjoint, binary_scale, conj, dot, largest, rescale
from jaxsketch._core.arrays import Array, namespace, stop_gradient
from jaxsketch._core.checks import as_key, static_int
from jaxsketch._core.status import Status, status_of
from jaxsketch.kernels import lapack
from jaxsketch.kernels.control import cond
from jaxsketch.kernels.sharding import with_automatic_axes
from jaxsketch.linalg.cholesky_qr import thin_qr
from jaxsketch.linalg.derivatives import with_derivatives_of
from jaxsketch.linalg.rounding import rank_cutoff
from jaxsketch.operators.base import Operator
from jaxsketch.operators.conversion import as_working_matrix
from jaxsketch.operators.placement import program
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.default import family_for
from jaxsketch.sketches.family import Family, draw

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
        return status_of({Status.NON_FINITE: ~self.ok})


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
        A: The n × d matrix: dense, sparse or an operator; real or complex.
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
    key, A = as_key(key), as_working_matrix("A", A, in_place=True)
    rank = static_int("rank", rank)
    if rank > min(A.shape):
        raise ValueError(
            f"rank must be at most {min(A.shape)} for A of shape {A.shape}, got {rank}."
        )
    m = rank + static_int("oversample", oversample, minimum=0)
    iterations = static_int("power_iterations", power_iterations, minimum=0)
    S, wide = None, A.shape[0] < A.shape[1]
    if m < min(A.shape):
        S = draw(family_for(None, sketch), key, m, A.T if wide else A)
    return _decompose(S, A, rank, iterations)


@program(2, 3)
@with_automatic_axes
def _decompose(S: Sketch | None, A: Operator, rank: int, iterations: int) -> TruncatedSVD:
    if A.shape[0] < A.shape[1]:
        U, s, Vh = _decompose_tall(S, A.T, rank, iterations)
        return TruncatedSVD(Vh.T, s, U.T)
    return _decompose_tall(S, A, rank, iterations)


def _decompose_tall(S: Sketch | None, A: Operator, rank: int, iterations: int) -> TruncatedSVD:
    # In the iterations, thin matrices have their long side last, where XLA multiplies fastest.
    # Directions below `noise` times the largest are rounding errors, and have no derivative.
    xp, noise = A._xp, 2 * rank_cutoff(A.dtype)
    if S is None:
        Vh, image = xp.eye(A.shape[1], dtype=A.dtype), A._formed("A", "Lower rank or oversample.").T
        scale = binary_scale(largest(image, None))
    else:
        Vh, scale = _first_basis(S, A, noise)

        def iterate(_: Any, Vh: Array) -> Array:
            # Row j of A V has about the size of singular value j in every direction. So rounding
            # in the second product is relative to that, and the long side needs no QR.
            image = rescale(A.T._left_multiply(conj(Vh)), 1 / scale)
            return _lq(rescale(A._left_multiply(conj(image)), 1 / scale), noise**2)[1]

        if xp is jnp and iterations:
            Vh = jax.lax.fori_loop(0, iterations, iterate, Vh)
        else:
            Vh = functools.reduce(lambda Vh, i: iterate(i, Vh), range(iterations), Vh)
        image = A._multiply(adjoint(Vh)).T

    L, Q = _lq(rescale(image, 1 / scale), noise)
    left, s, right = lapack.svd(L.T)
    U, Vh = dot(Q.T, left[:, :rank]), dot(right[:rank], Vh)
    return TruncatedSVD(U, s[:rank] * scale, Vh)


def _first_basis(S: Sketch, A: Operator, noise: float) -> tuple[Array, Array]:
    """Orthonormal rows that span S A, the most important first, and the size of its entries."""
    # S is about as large as U, and a dense family would otherwise make tiles of a sparse A dense.
    by_products = not A._is_dense and A._xp is jnp
    Y = A._left_multiply(S.todense(A.dtype)) if by_products else A._sketched(S)
    if Y.dtype != A.dtype:
        raise TypeError("sketch must be real for a real A. Use a real family, or make A complex.")
    scale = binary_scale(largest(Y, None))
    L, Q = _lq(rescale(Y, 1 / scale), noise)
    L = stop_gradient(L)
    pivots = abs(L.diagonal())
    flat = pivots.max() < _FLAT * pivots.min()
    rotation = cond(flat, lambda: namespace(L).eye(len(L), dtype=L.dtype), lambda: lapack.svd(L)[2])
    return dot(rotation, Q), scale


def _lq(Y: Array, noise: float) -> tuple[Array, Array]:
    """Y = L Q, with orthonormal rows in Q. Its derivatives stay finite where Y loses rank."""
    Q, R = thin_qr(stop_gradient(Y).T)
    factors = R.T, Q.T
    return with_derivatives_of(functools.partial(_nearby_lq, noise), factors, factors, (Y,))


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

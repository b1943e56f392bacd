"""The leading singular triplets of a matrix, from a sketch of its rows."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxsketch._core.arithmetic import adjoint, binary_scale, conj, dot, largest, rescale
from jaxsketch._core.arrays import Array, namespace, stop_gradient
from jaxsketch._core.checks import as_key, static_int
from jaxsketch._core.status import Status, status_of
from jaxsketch.kernels import lapack, seeding
from jaxsketch.kernels.control import cond
from jaxsketch.kernels.products import multiply, outruns_blas
from jaxsketch.kernels.sharding import with_automatic_axes
from jaxsketch.linalg.cholesky_qr import thin_qr
from jaxsketch.linalg.derivatives import (
    Perturbation,
    with_derivatives_of,
    with_shortcut,
    with_tangent,
)
from jaxsketch.linalg.orthonormal import nearby_qr
from jaxsketch.linalg.perturbation import separated_if_differentiated, triplet_tangents
from jaxsketch.linalg.rounding import rank_cutoff
from jaxsketch.operators.base import Operator
from jaxsketch.operators.conversion import as_working_matrix
from jaxsketch.operators.placement import program, uncompiled
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.default import family_for
from jaxsketch.sketches.family import Family, draw
from jaxsketch.sketches.probes import require_real
from jaxsketch.solvers.low_rank.arguments import as_rank
from jaxsketch.solvers.low_rank.krylov import Request, make_request, start_sketch
from jaxsketch.solvers.low_rank.leading_pairs import leading_pairs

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
        return self.status == Status.OK.value

    @property
    def status(self) -> Array:
        """`NON_FINITE` if A holds NaN or Inf or overflows; `NOT_CONVERGED` if `tol` was missed."""
        return status_of({Status.NON_FINITE: ~jnp.all(jnp.isfinite(self.s), axis=-1)})

    @property
    def residual_norm(self) -> Array | None:
        """With `tol`, ‖Aᴴu - s v‖ for each triplet, or ‖A v - s u‖ if A is wide; else `None`.

        The other of the two is at rounding level.
        """
        return None


@jax.tree_util.register_pytree_node_class
class ConvergedSVD(TruncatedSVD):
    """A `TruncatedSVD` that carries what an iteration found out, and still unpacks as three."""

    _findings: tuple[Array, Array]

    @property
    def residual_norm(self) -> Array:
        return self._findings[0]

    @property
    def status(self) -> Array:
        return self._findings[1]

    def _replace(self, **fields: Array) -> Any:
        return TruncatedSVD(*self)._replace(**fields)

    def tree_flatten(self) -> tuple[tuple[Array, ...], None]:
        return (*self, *self._findings), None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Any) -> "ConvergedSVD":
        result = cls(*leaves[:3])
        result._findings = leaves[3], leaves[4]
        return result


def randomized_svd(
    key: Array,
    A: Any,
    rank: int,
    *,
    tol: float | None = None,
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
    the optimum. Derivatives hold the sketch fixed. With A sharded, matrices of m vectors may be
    gathered, U among them.

    With `tol` it runs block Krylov iteration instead, as `randomized_eigh` does, until each
    triplet is that accurate. Derivatives are then those of the exact triplets. Either way they
    allow for repeated values, as that function describes.

    Args:
        key: A PRNG key.
        A: The n × d matrix: dense, sparse or an operator; real or complex.
        rank: The number of singular triplets, at most min(n, d).
        tol: The largest ‖Aᴴu - s v‖ / s to accept, beyond the rounding errors of the largest value.
        oversample: Without `tol`, how many more directions to carry until the end.
        power_iterations: Without `tol`, raise it if the singular values decay slowly.
        sketch: A family, a `functools.partial` of one, or your own `f(key, m, A)`. By default
            `mixed_srht`.

    Returns:
        `U, s, Vh`, as a `TruncatedSVD`, in float32 or wider. With `tol`, check its `ok`.

    Examples:
        >>> A = jnp.eye(500, 100) / jnp.arange(1.0, 101.0) ** 2
        >>> U, s, Vh = js.randomized_svd(jax.random.key(0), A, 3)
        >>> U.shape, (1 / s).round(2).tolist(), Vh.shape
        ((500, 3), [1.0, 4.0, 9.0], (3, 100))
    """
    key, A = as_key(key), as_working_matrix("A", A, in_place=True)
    rank, wide = as_rank(rank, A), A.shape[0] < A.shape[1]
    m = rank + static_int("oversample", oversample, minimum=0)
    iterations = static_int("power_iterations", power_iterations, minimum=0)
    if tol is not None:
        request = make_request(A, rank, tol, hermitian=False)
        S = start_sketch(sketch, key, A if wide else A.T, request)
        return _converge(seeding.key_words(key), S, A, request)
    S = None
    if m < min(A.shape):
        S = draw(family_for(None, sketch), key, m, A.T if wide else A)
    return _decompose(S, A, rank, iterations)


@program(3)
@with_automatic_axes
def _converge(words: Array, S: Sketch | None, A: Operator, request: Request) -> TruncatedSVD:
    wide = A.shape[0] < A.shape[1]
    U, s, V, residuals, status = leading_pairs(words, S, A.T if wide else A, request)
    U, Vh = (conj(V), U.T) if wide else (U, adjoint(V))
    return ConvergedSVD.tree_unflatten(None, (U, s, Vh, residuals, status))


@program(2, 3)
@with_automatic_axes
def _decompose(S: Sketch | None, A: Operator, rank: int, iterations: int) -> TruncatedSVD:
    wide = A.shape[0] < A.shape[1]
    A, Y = A.T if wide else A, None
    if S is not None:
        # S is about as large as U, and a dense family would make tiles of a sparse A dense.
        by_products = not A._is_dense and A._xp is jnp
        Y = require_real(A._left_multiply(S.todense(A.dtype)) if by_products else A._sketched(S), A)
    shortcut = uncompiled(_decompose_tall, A)
    U, s, Vh = with_shortcut(_decompose_tall, shortcut, (Y, A), (rank, iterations))
    return TruncatedSVD(Vh.T, s, U.T) if wide else TruncatedSVD(U, s, Vh)


def _decompose_tall(
    Y: Array | None, A: Operator, rank: int, iterations: int
) -> tuple[Array, Array, Array]:
    """From the sketch Y of A, or from A itself if there is none."""
    # Directions below `noise` times the largest are rounding errors, and have no derivative.
    xp, noise = A._xp, 2 * rank_cutoff(A.dtype)
    if Y is None:
        Vh, image = xp.eye(A.shape[1], dtype=A.dtype), A._formed("A", "Lower rank or oversample.")
        scale = binary_scale(largest(image, None))
        image = rescale(image, 1 / scale)
    else:
        Vh, scale = _first_basis(Y, noise)
        Vh = _iterate(A, Vh, scale, noise, iterations)
        image = _image(A, Vh, scale)

    L, Q = _lq(image.T, noise)
    left, s, right = _square_svd(L.T)
    return multiply(Q.T, left[:, :rank]), s[:rank] * scale, multiply(right[:rank], Vh)


def _suits_kernels(A: Operator, Vh: Array, scale: Array) -> bool:
    """Whether the native products serve. They take V already divided by the scale or its square."""
    moderate = 2.0 ** (np.finfo(A.dtype).maxexp // 4)
    return A._is_dense and outruns_blas(Vh) and 1 / moderate < scale < moderate


def _image(A: Operator, Vh: Array, scale: Array) -> Array:
    """A V / scale."""
    if _suits_kernels(A, Vh, scale):
        return A._multiply(rescale(adjoint(Vh), 1 / scale))
    return rescale(A._multiply(adjoint(Vh)), 1 / scale)


def _iterate(A: Operator, Vh: Array, scale: Array, noise: float, iterations: int) -> Array:
    """Orthonormal rows that span Vh (AᴴA)^iterations."""

    def step(_: Any, Vh: Array) -> Array:
        # Row j of A V has about the size of singular value j in every direction. So rounding in
        # the second product is relative to that, and the long side needs no QR.
        if _suits_kernels(A, Vh, scale):
            both, _ = A._normal_residual(rescale(adjoint(Vh), -1 / scale**2), None, None)
            return _lq(adjoint(both), noise**2)[1]
        # Thin matrices have their long side last, where XLA multiplies fastest.
        image = rescale(A.T._left_multiply(conj(Vh)), 1 / scale)
        return _lq(rescale(A._left_multiply(conj(image)), 1 / scale), noise**2)[1]

    if A._xp is jnp and iterations:
        return jax.lax.fori_loop(0, iterations, step, Vh)
    return functools.reduce(lambda Vh, i: step(i, Vh), range(iterations), Vh)


def _first_basis(Y: Array, noise: float) -> tuple[Array, Array]:
    """Orthonormal rows that span Y, the most important first, and the size of its entries."""
    scale = binary_scale(largest(Y, None))
    L, Q = _lq(rescale(Y, 1 / scale), noise)
    L = stop_gradient(L)
    pivots = abs(L.diagonal())
    flat = pivots.max() < _FLAT * pivots.min()
    rotation = cond(flat, lambda: namespace(L).eye(len(L), dtype=L.dtype), lambda: lapack.svd(L)[2])
    return multiply(rotation, Q), scale


def _lq(Y: Array, noise: float) -> tuple[Array, Array]:
    """Y = L Q, with orthonormal rows in Q. Its derivatives stay finite where Y loses rank."""
    Q, R = thin_qr(stop_gradient(Y).T)
    pivots = abs(R.diagonal())
    Q, R = with_derivatives_of(nearby_qr, (Q, R), (Q, R, pivots > noise * pivots.max()), (Y.T,))
    return R.T, Q.T


def _square_svd(X: Array) -> tuple[Array, Array, Array]:
    """The SVD of a small square matrix, with derivatives that allow for repeated values."""
    U, s, Vh = with_tangent(_square_svd_rule, lapack.svd(stop_gradient(X)), (), X)
    return U, separated_if_differentiated(s), Vh


def _square_svd_rule(triplets: Any, _: Any, change: Perturbation) -> tuple[Array, Array, Array]:
    U, s, Vh = triplets
    left, ds, right = triplet_tangents(s, change.of(lambda X: dot(adjoint(U), dot(X, adjoint(Vh)))))
    return dot(U, left), ds, dot(adjoint(right), Vh)

"""The randomized Nyström approximation, A Ω (Ωᴴ A Ω)⁺ Ωᴴ A for a random Ω."""

from typing import Any

import numpy as np

from jaxsketch._core.arithmetic import adjoint, binary_scale, conj, dot, largest, rescale
from jaxsketch._core.arrays import Array, namespace, stop_gradient
from jaxsketch._core.checks import as_key
from jaxsketch._core.status import Status
from jaxsketch.kernels import lapack
from jaxsketch.kernels.buffers import filled, get_rows, set_rows
from jaxsketch.kernels.cholesky import inverse_cholesky_or_zeros
from jaxsketch.kernels.control import while_loop
from jaxsketch.kernels.long_sums import adjoint_product
from jaxsketch.kernels.sharding import with_automatic_axes
from jaxsketch.linalg.derivatives import with_derivatives_of
from jaxsketch.linalg.orthonormal import orthonormalized
from jaxsketch.linalg.rounding import rank_cutoff, rounding_error
from jaxsketch.linalg.symmetry import beyond_rounding, hermitian_part, is_unsymmetric
from jaxsketch.operators.base import Operator
from jaxsketch.operators.placement import program
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.default import family_for
from jaxsketch.sketches.family import Family, draw
from jaxsketch.sketches.probes import adjoint_of, require_real
from jaxsketch.solvers.low_rank.arguments import as_rank, as_square_matrix
from jaxsketch.solvers.psd.approximation import Factor, Nystrom, moving_factor, to_nystrom

# With this many times more columns than rows, a sketch is close enough to orthonormal as it is.
_THIN = 8
# The products that `growing_factor` takes between two looks at its error.
GROWTH = 32


def nystrom(key: Array, A: Any, rank: int, *, sketch: Family | None = None) -> Nystrom:
    """Approximates a positive semidefinite A from its product with `rank` random vectors.

    The result is A Sᴴ (S A Sᴴ)⁺ S A for a sketch S with `rank` rows. The pseudoinverse leaves out
    what rounding cannot resolve, so A may have any rank. For a Gaussian sketch and any
    k < rank - 1, the expected trace of the error is at most 1 + k / (rank - k - 1) times that of
    the best approximation of rank k.

    It reads A once, and then costs O(n rank²). Derivatives hold the sketch fixed. If single
    entries are cheap, as for a kernel matrix, `pivoted_cholesky` is faster. For accurate
    eigenpairs, or an indefinite matrix, use `randomized_eigh`.

    Args:
        key: A PRNG key.
        A: The n × n matrix: dense, sparse or an operator; real or complex.
        rank: The number of products, at most n.
        sketch: A family, a `functools.partial` of one, or your own `f(key, m, A)`. By default
            `mixed_srht`.

    Returns:
        A `Nystrom`. Check its `ok`.

    Examples:
        >>> A = js.operator(lambda x: x * 0.1 ** jnp.arange(500), (500, 500))
        >>> N = js.nystrom(jax.random.key(0), A, 10)
        >>> bool(N.ok), (1 / N.eigenvalues[:2]).round(1).tolist()
        (True, [1.0, 10.0])
    """
    key, A = as_key(key), as_square_matrix(A)
    return _approximate(draw(family_for(None, sketch), key, as_rank(rank, A), A), A)


@program()
@with_automatic_axes
def _approximate(S: Sketch, A: Operator) -> Nystrom:
    return to_nystrom(sketched_factor(S, A))


def sketched_factor(S: Sketch, A: Operator) -> Factor:
    """The Nyström approximation for Ω = Sᴴ, with derivatives in A."""
    S = stop_gradient(S)
    if A._is_dense and _THIN * S.shape[0] <= S.shape[1]:
        Y = adjoint(require_real(A._sketched(S), A))
        return _factor(Y, S._apply_array(Y, None, None))
    basis = orthonormalized(adjoint_of(S, A))
    Y = A._multiply(basis)
    return _factor(Y, adjoint_product(basis, Y))


def growing_factor(vectors: Array, A: Operator, enough: Array) -> Factor:
    """The approximation from as few of some random vectors as leave a trace error of `enough`.

    The number of vectors is a multiple of `GROWTH`. The result has no derivatives.
    """
    xp, (n, most) = A._xp, vectors.shape
    basis, places = orthonormalized(vectors).T, xp.arange(most, dtype=np.int32)

    def grow(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        images, core, count, _ = carry
        block = A._multiply(get_rows(basis, count, GROWTH).T).T
        images, count = set_rows(images, count, block), count + GROWTH
        core = set_rows(core, count - GROWTH, dot(conj(block), basis.T))
        known = leading(core, count)
        scale = binary_scale(largest(known, None))
        # The smallest eigenvalue of the core is about the mean eigenvalue of the error.
        level = xp.maximum(enough / scale / n, rank_cutoff(A.dtype))
        diagonal = xp.diag(xp.where(places < count, -level, 1).astype(A.dtype))
        inverse = inverse_cholesky_or_zeros(hermitian_part(rescale(known, 1 / scale)) + diagonal)
        return images, core, count, (inverse.diagonal().real > 0).all()

    def leading(core: Array, count: Array) -> Array:
        return xp.where(places[None] < count, core, 0)

    buffers = xp.zeros((most, n), A.dtype), xp.zeros((most, most), A.dtype)
    start = *buffers, xp.zeros((), np.int32), xp.ones((), bool)
    images, core, count, _ = while_loop(lambda c: c[3] & (c[2] < most), grow, start, (A, basis))
    images = filled(images, count)
    return _factor(images.T, leading(core, count)[: len(images), : len(images)])


def _factor(Y: Array, core: Array) -> Factor:
    """From Y = A Ω and the core Ωᴴ A Ω."""
    xp, scale = namespace(Y), binary_scale(largest(Y, None))
    Y, core = rescale(Y, 1 / scale), rescale(core, 1 / scale)
    fixed_Y, fixed_core = stop_gradient((Y, core))
    values, V = lapack.eigh(hermitian_part(fixed_core))
    size, finite = largest(values), xp.isfinite(fixed_Y).all()
    # A negative eigenvalue shows how large the errors in the products are.
    kept = values > xp.maximum(rounding_error(Y.dtype) * size, -2 * values[0])
    W = rescale(V, xp.where(kept, xp.where(kept, values, 1) ** -0.5, 0))
    faults = {
        Status.NON_FINITE: ~finite,
        Status.NOT_SYMMETRIC: is_unsymmetric(fixed_core, xp.maximum(size, 1)),
        Status.INDEFINITE: beyond_rounding(-values[0], size),
    }
    return Factor(with_derivatives_of(moving_factor, dot(fixed_Y, W), W, (Y, core)), scale, faults)

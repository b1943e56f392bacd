"""Checks that the directions which a factorisation dropped are null directions of A itself.

Both checks read A only if the rank is deficient.
"""

from collections.abc import Callable

import numpy as np

from jaxsketch._core.arithmetic import (
    abs2,
    conj,
    dot,
    nonzero,
    norm,
    rescale,
    scale_rows,
    weigh_rows,
)
from jaxsketch._core.arrays import Array, namespace, stop_gradient
from jaxsketch._core.dtypes import is_complex
from jaxsketch._core.status import Faults, Status
from jaxsketch.kernels.control import unless
from jaxsketch.kernels.long_sums import adjoint_product
from jaxsketch.linalg.factorization import Factorization
from jaxsketch.linalg.rounding import epsilon, rank_cutoff, rounding_error
from jaxsketch.operators.base import Operator
from jaxsketch.operators.placement import uncompiled
from jaxsketch.solvers.problem import Problem

# These checks are rare, so even a small matrix is not worth compiling them for.
_UNCOMPILED_ENTRIES = 2**12
# Chance alone exceeds this chi-squared statistic about once in 100,000 times.
_BEYOND_CHANCE = 20
_PROJECTION_STEPS = 2


def _null_vector(factor: Factorization, A: Operator) -> tuple[Array, Array]:
    """A generic null vector in the coordinates of A, and the reciprocal sizes of A's columns."""
    xp, info = namespace(factor.scale), np.finfo(factor.scale.dtype)
    sizes = factor.scale * factor.norms
    # Any entry of A in a column that vanished altogether must dominate its row.
    inverse = 1 / nonzero(sizes, xp.maximum(nonzero(sizes).min() * info.eps, info.tiny))
    vector = rescale(factor.probe, inverse)
    return vector if is_complex(A.dtype) else vector.real, inverse


def _if_deficient(
    check: Callable[..., Array], factor: Factorization, A: Operator, *others: object
) -> Array:
    arguments = stop_gradient((factor, A, *others))
    run = uncompiled(check, A, _UNCOMPILED_ENTRIES)
    skip = (factor.rank == len(factor.scale)) | ~factor.finite
    return unless(skip, namespace(skip).zeros_like(skip), lambda: run(*arguments), arguments)


def lost_rank(factor: Factorization, A: Operator, weights: Array | None) -> Array:
    """Whether the null space that `factor` found is not one of A."""
    return _if_deficient(_is_not_null, factor, A, weights)


def _is_not_null(factor: Factorization, A: Operator, weights: Array | None) -> Array:
    tolerance = 4 * rank_cutoff(factor.scale.dtype) * factor.condition
    return ~A._is_null(*_null_vector(factor, A), tolerance, weights)


def rank_faults(
    factor: Factorization, problem: Problem, x: Array, *, lost: Array | None = None
) -> Faults:
    """Whether a direction of A was lost, and whether one that passes for null is needed to fit b.

    Args:
        factor: Of the problem or of its sketch.
        problem: The problem.
        x: The solution that `factor` gave, of shape (d, r).
        lost: The result of `lost_rank`, if it is known.
    """
    if namespace(factor.rank) is np and factor.rank == len(x):
        return {}
    A = problem.matrix
    lost = lost_rank(factor, A, problem.weights) if lost is None else lost
    problem = problem.compressed()
    if not A._has_transpose():  # The second check needs it, and a one-pass solve does not.
        return {Status.RANK_LOST: lost}
    parts = problem.matrix, problem.B, problem.row_scale, x
    needed = _if_deficient(needs_dropped, factor, *parts)
    return {Status.RANK_LOST: lost, Status.ILL_CONDITIONED: needed & ~lost}


def needs_dropped(
    factor: Factorization, A: Operator, B: Array, roots: Array | None, x: Array
) -> Array:
    """Whether z = A v, for a dropped v, is not exactly zero and explains b far beyond chance.

    That is so for an intercept beside timestamps that float32 barely tells apart. The test is the
    likelihood ratio for adding z to the regression, after allowing for rounding and for the parts
    of z and the residual r that lie in the range of A.
    """
    xp, v, r = namespace(x), _null_vector(factor, A)[0], weigh_rows(B - A._multiply(x), roots)
    arguments = factor, A, B, roots, x, v, r
    if xp is not np and A.dtype == np.float32:  # XLA's plain product may be too coarse to tell.
        return _look_into(*arguments)
    z = weigh_rows(A._multiply(v[:, None]), roots).astype(x.dtype)
    correlation = abs(adjoint_product(z, r))[0] / (nonzero(norm(z)) * nonzero(norm(r)))
    # Nearly always this plain product shows that there is nothing to look into.
    plain = (len(z) * correlation**2 < 2).all()
    return unless(plain, xp.zeros_like(plain), lambda: _look_into(*arguments), arguments)


def _look_into(
    factor: Factorization, A: Operator, B: Array, roots: Array | None, x: Array, v: Array, r: Array
) -> Array:
    xp, eps = namespace(x), epsilon(x.dtype)
    sizes = A._row_sizes(abs(v))
    # In float64, what rounding the entries could cause is a derived column and not information.
    z = A._precise_image(v, sizes) if A.dtype == np.float32 else None
    z, noise = (A._multiply(v[:, None]), eps) if z is None else (z[:, None], eps / 256)
    z = weigh_rows(z, roots).astype(x.dtype)
    z_size, r_size = nonzero(norm(z)), nonzero(norm(r))
    z, r = rescale(z, 1 / z_size), rescale(r, 1 / r_size)

    whitener = factor.whitener.astype(x.dtype)

    def inside(y: Array) -> Array:
        """The coordinates of y's part in the range of A, up to a sketch's distortion."""
        back = scale_rows(A._multiply_adjoint(weigh_rows(y, roots)), 1 / factor.scale)
        return (conj(whitener)[:, :, None] * back[:, None, :]).sum(axis=0)

    # Most of z can lie in that range. Steepest descent takes it out.
    for _ in range(_PROJECTION_STEPS):
        fitted = A._multiply(scale_rows(dot(whitener, inside(z)), 1 / factor.scale))
        fitted = weigh_rows(fitted, roots)
        fitted = rescale(fitted, 1 / nonzero(norm(fitted)))
        z = z - fitted * (conj(fitted) * z).sum(keepdims=True)
    left = xp.maximum(norm(z), 1 / 4)
    z, z_size = rescale(z, 1 / left), z_size * left

    z_inside, r_inside = xp.split(inside(xp.concatenate([z, r], axis=1)), [1], axis=1)
    correlation = abs((conj(z) * r).sum(axis=0) - (conj(z_inside) * r_inside).sum(axis=0))
    magnitude = norm(weigh_rows(B, roots)) + norm(scale_rows(x, factor.scale * factor.norms))
    doubt = noise * norm(weigh_rows(sizes[:, None], roots)) / z_size
    doubt = doubt + norm(z_inside) * norm(r_inside) + rounding_error(x.dtype) * magnitude / r_size
    share = xp.minimum(xp.maximum(correlation - doubt, 0) ** 2, 1 - eps)
    # A few rows that dominate both z and r count as few.
    rows = 1 / xp.maximum((abs2(z) * abs2(r)).sum(axis=0), 1 / len(z))
    return ((factor.rank.astype(rows.dtype) - rows) * xp.log1p(-share) > _BEYOND_CHANCE).any()

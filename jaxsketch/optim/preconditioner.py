"""From a sketch X = SB to an estimate of (BᵀB + λI)⁻¹.

The inverse of XᵀX + λI is too large on average. With q = d_eff/m, where d_eff is the trace of
BᵀB (BᵀB + λI)⁻¹, the inverse of XᵀX/(1 - q) + λI is nearly unbiased, and 1 - q is the step length
that best allows for its variance.

All of this runs in NumPy where it can, which spares the compiler most of an optimizer's step.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxsketch._core.arithmetic import dot, nonzero, norm, rescale, scale_rows, squared_norms
from jaxsketch._core.arrays import Array, namespace
from jaxsketch.kernels import lapack, normal
from jaxsketch.kernels.control import while_loop
from jaxsketch.kernels.offload import offload
from jaxsketch.linalg.equilibrated import equilibrate
from jaxsketch.linalg.factorization import Factorization
from jaxsketch.linalg.rounding import epsilon
from jaxsketch.optim.damping import Problem, least_ridge, parameter_sizes

# From this many rows a column, taking d for d_eff misjudges the Hessian by at most a seventh,
# which is not worth an eigendecomposition.
_AMPLE_ROWS = 8
# A sketch with m ≤ d sees only some directions. The damping is raised until they are at most this
# share of m, or the step would be far too long in the others.
_MAX_SHARE = 0.5
_BISECTIONS = 30


class InverseHessian(NamedTuple):
    """An estimate of the inverse of the damped Hessian.

    It is WᵀW if `outer` is zero, and outer (I - WᵀW) outer otherwise. Saved states hold these
    fields, so their meaning must not change.

    Attributes:
        matrix: W, of shape (min(m, d), d).
        outer: A scalar, or a diagonal if it is not to be saved.
        shrink: The step length that suits the estimate's variance, 1 - d_eff/m.
    """

    matrix: Array
    outer: Array
    shrink: Array

    def solve(self, gradient: Array) -> Array:
        """The estimate times a vector."""
        xp, (W, outer, _) = namespace(gradient), self
        scaled = nonzero(outer) * gradient
        product = dot(dot(W, scaled), W)
        return xp.where(outer == 0, product, outer * (scaled - product))

    def decrement(self, gradient: Array) -> Array:
        """√(gᵀH⁻¹g), also where its square would overflow or underflow."""
        xp, scaled = namespace(gradient), nonzero(self.outer) * gradient
        whole, part = norm(scaled), norm(rescale(self.matrix, scaled).sum(axis=1))
        rest = xp.sqrt(xp.maximum(whole - part, 0)) * xp.sqrt(whole + part)
        return xp.where((self.outer == 0).all(), part, rest)


class Preconditioner(NamedTuple):
    """What one sketch gives.

    Attributes:
        inverse: With all damping.
        decrement: With only the user's.
        sizes: Shape (d,): the extra damping is a multiple of their squares.
        fallback: Whether the sketch was singular or of no use.
        null: Shape (d,): a generic direction in which it saw no curvature, or zeros.
    """

    inverse: InverseHessian
    decrement: Array
    sizes: Array
    fallback: Array
    null: Array


def precondition(X: Array, problem: Problem, *, debias: bool, to_keep: bool) -> Preconditioner:
    """The preconditioner from X, of shape (m, d).

    Args:
        X: B or its sketch.
        problem: The gradient and the damping.
        debias: Whether to correct for X being a sketch.
        to_keep: Whether the state is to hold the inverse, which then has a scalar `outer`.
    """
    is_tall = len(X) > X.shape[1] if debias else len(X) >= X.shape[1]
    # The one large product stays with XLA, whose threads are awake.
    return _precondition(X, normal.gram(X, None) if is_tall else None, problem, debias, to_keep)


@offload
def _precondition(
    X: Array, gram: Array | None, problem: Problem, debias: bool, to_keep: bool
) -> Preconditioner:
    xp = namespace(X)
    valid = (problem.damping >= 0).all()
    problem = problem._replace(damping=xp.where(valid, problem.damping, 0))
    if gram is None:
        found, norms = _woodbury(X, problem, debias, to_keep)
    else:
        found, norms = _tall(X, gram, problem, debias)
    curved = (norms > 0) | (problem.damping > 0)
    usable = valid & curved.any() & xp.isfinite(norms).all()
    usable &= xp.isfinite(found.inverse.matrix).all() & xp.isfinite(found.inverse.shrink)
    # Along a slope with no curvature, nothing says how far the minimum is.
    unknown = ((~curved | ~usable) & (problem.gradient != 0)).any()
    # A gradient step of at most unit length.
    root = xp.sqrt(xp.maximum(norm(problem.gradient), 1) + problem.damping.max())
    plain = 0, 1 / (root * xp.sqrt(1 + problem.extra)), 1
    return Preconditioner(
        InverseHessian(
            *(xp.where(usable, *pair) for pair in zip(found.inverse, plain, strict=True))
        ),
        xp.where(unknown, np.inf, xp.where(usable, found.decrement, 0)),
        xp.where(usable, found.sizes, root),
        found.fallback | ~usable,
        xp.where(usable, found.null, 0),
    )


def _tall(X: Array, gram: Array, problem: Problem, debias: bool) -> tuple[Preconditioner, Array]:
    """By a factorisation of order d, and a second if there is extra damping; and X's norms."""
    xp, (m, d), matrix = namespace(X), X.shape, equilibrate(X, gram)
    root = xp.sqrt(problem.damping)
    own = xp.hypot(matrix.norms, root)
    sizes = parameter_sizes(own, problem)

    def invert(carry: tuple[Array, Preconditioner]) -> tuple[Array, Preconditioner]:
        rounds, earlier = carry
        added = xp.where(rounds == 0, 0, xp.sqrt(problem.extra) * sizes)
        units = xp.where(own > 0, xp.hypot(own, added), xp.hypot(sizes, added))
        ridge = (1 - d / m if debias else 1) * (xp.hypot(root, added) / units) ** 2
        factor = matrix.factorize(units, ridge)
        W, share = _debiased(factor, ridge, m) if debias else (factor.unscaled_whitener, zero)
        # Where the sketch shows no curvature, take that of the diagonal.
        W = scale_rows(xp.where(factor.kept[None], W, factor.null), 1 / units)
        inverse = InverseHessian(W.T, zero, 1 - share)
        decrement = xp.where(rounds == 0, inverse.decrement(problem.gradient), earlier.decrement)
        null = xp.where(
            rounds == 0, factor.probe / nonzero(factor.norms * factor.scale) / units, earlier.null
        )
        return rounds + 1, Preconditioner(inverse, decrement, sizes, factor.rank < d, null)

    zero = xp.zeros((), X.dtype)
    nothing = InverseHessian(xp.zeros((d, d), X.dtype), zero, zero)
    start = (
        xp.zeros((), np.int32),
        Preconditioner(nothing, zero, sizes, zero > 0, xp.zeros_like(sizes)),
    )
    needed = 1 + (problem.extra > 0).astype(np.int32)
    return while_loop(lambda carry: carry[0] < needed, invert, start, (X, problem))[1], matrix.norms


def _debiased(factor: Factorization, ridge: Array, m: int) -> tuple[Array, Array]:
    """The whitener of XᵀX/(1 - q) + λ, and q, from that of XᵀX + ridge with ridge = (1 - d/m) λ."""
    xp, W, d = namespace(ridge), factor.unscaled_whitener, len(ridge)
    if m >= _AMPLE_ROWS * d:
        ridge_share = (ridge * squared_norms(W, 1)).sum()
        return W * (1 - d / m) ** 0.5, (factor.rank.astype(W.dtype) - ridge_share) / m
    # In W's basis XᵀX + ridge is the identity, and the ridge alone is ridge_rootᵀ ridge_root.
    ridge_root = scale_rows(W, xp.sqrt(ridge))
    ridge_part, V = _eigh(normal.gram(ridge_root, None) + xp.diag((~factor.kept).astype(W.dtype)))
    ridge_part = xp.minimum(ridge_part, 1)
    data, ridges = 1 - ridge_part, ridge_part / (1 - d / m)
    share = _share(data, ridges, m, d / m)
    return dot(rescale(dot(W, V), (data / (1 - share) + ridges) ** -0.5), V.T), share


def _woodbury(
    X: Array, problem: Problem, debias: bool, to_keep: bool
) -> tuple[Preconditioner, Array]:
    """By a factorisation of order m: (XᵀX + λI)⁻¹ = (I - Xᵀ(XXᵀ + λI)⁻¹X)/λ; and X's norms."""
    xp, norms = namespace(X), norm(X)
    # The subtraction loses as many digits as λ lies below the largest eigenvalue.
    ridge = least_ridge(norms, problem, epsilon(X.dtype) ** 0.75, uniform=to_keep)
    X = rescale(X, 1 / ridge.root)
    data, U = _eigh(dot(X, X.T))
    rotated, outer = dot(U.T, X), 1 / (ridge.root[0] if to_keep else ridge.root)

    def inverse(times: Array, share: Array) -> InverseHessian:
        W = scale_rows(rotated, (data + (1 - share) * times) ** -0.5)
        return InverseHessian(W, outer / xp.sqrt(times), 1 - share)

    times, share = ridge.times, xp.zeros((), X.dtype)
    # The decrement along one axis is a lower bound, which no rounding of the ridge can hide.
    axial = abs(problem.gradient) / nonzero(xp.hypot(norms, xp.sqrt(problem.damping)))
    decrement = xp.maximum(inverse(share + 1, share).decrement(problem.gradient), axial.max())
    if debias:
        times = _sufficient_ridge(data, times)
        share = _share(data, times, len(X), _MAX_SHARE)
    singular = ridge.is_raised & (times <= 1)
    return Preconditioner(
        inverse(times, share), decrement, ridge.sizes, singular, xp.zeros_like(norms)
    ), norms


def _eigh(G: Array) -> tuple[Array, Array]:
    """Of a semidefinite matrix."""
    values, vectors = lapack.eigh(G)
    return namespace(G).maximum(values, 0), vectors


def _dimension(data: Array, ridge: Array, share: Array | float) -> Array:
    """d_eff as the sketch shows it, if d_eff/m is `share`, from the eigenvalues of both terms."""
    return (data / (data + (1 - share) * ridge)).sum()


def _share(data: Array, ridge: Array, m: int, limit: float) -> Array:
    """The q ≤ limit at which the debiased sketch has d_eff = q m."""
    ends = namespace(data).array([0, limit], data.dtype)
    return _bisect(lambda q: _dimension(data, ridge, q) > q * m, *ends)


def _sufficient_ridge(data: Array, ridge: Array) -> Array:
    """The least damping from `ridge` up at which d_eff is at most `_MAX_SHARE` of m."""
    xp = namespace(data)

    def too_small(log_ridge: Array) -> Array:
        return _dimension(data, xp.exp(log_ridge), _MAX_SHARE) > _MAX_SHARE * len(data)

    low, high = xp.log(ridge), xp.log(ridge + data[-1] / _MAX_SHARE)
    return xp.where(too_small(low), xp.exp(_bisect(too_small, low, high)), ridge)


def _bisect(too_small: Callable[[Array], Array], low: Array, high: Array) -> Array:
    xp = namespace(low)

    def halve(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        count, low, high = carry
        middle = (low + high) / 2
        below = too_small(middle)
        return count + 1, xp.where(below, middle, low), xp.where(below, high, middle)

    start = xp.zeros((), np.int32), low, high
    return while_loop(lambda carry: carry[0] < _BISECTIONS, halve, start, too_small(low))[2]

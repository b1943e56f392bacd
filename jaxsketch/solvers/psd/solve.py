"""Positive semidefinite systems, by conjugate gradients with a low-rank preconditioner."""

import dataclasses
from typing import Any

import numpy as np

from jaxsketch._core.arithmetic import nan_unless, norm
from jaxsketch._core.arrays import Array, stop_gradient
from jaxsketch._core.checks import as_key, describe, static_float, static_int
from jaxsketch._core.dtypes import is_complex, real_dtype, with_precision_of
from jaxsketch._core.frames import warn_if_misaligned
from jaxsketch._core.inputs import as_real_scalar, as_values
from jaxsketch._core.pytree import pytree
from jaxsketch._core.status import HasStatus, Status, status_of
from jaxsketch.kernels import seeding
from jaxsketch.kernels.sharding import with_automatic_axes
from jaxsketch.operators.base import Operator
from jaxsketch.operators.placement import program
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.default import family_for
from jaxsketch.sketches.family import Family, draw
from jaxsketch.solvers.low_rank.arguments import as_rank, as_square_matrix
from jaxsketch.solvers.problem import make_problem
from jaxsketch.solvers.psd.approximation import Nystrom, shrinkage
from jaxsketch.solvers.psd.preconditioning import eigenpairs, largest_rank, survey
from jaxsketch.solvers.psd.system import ShiftedSystem, default_rtol, shifted_product
from jaxsketch.solvers.solution import show_fields


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class PSDSolution(HasStatus):
    """What `solve_psd` returns. It is a pytree.

    Attributes:
        x: The solution, of the shape of b. Only this field has derivatives.
        residual_norm: ‖b - (A + shift I) x‖ for each right-hand side, from a product with `x`.
        iterations: The steps of conjugate gradients, each of which is one product with A.
        rank: The number of directions in the preconditioner.
        status: A `Status`, as an integer array.
    """

    x: Array
    residual_norm: Array
    iterations: Array
    rank: Array
    status: Array

    def __bool__(self) -> bool:
        raise TypeError("A PSDSolution has no truth value. Check its `ok`.")

    def __repr__(self) -> str:
        return show_fields(self)


@dataclasses.dataclass(frozen=True)
class _Options:
    rank: int | None
    rtol: float | None
    max_iterations: int
    rounded: bool


def solve_psd(
    key: Array,
    A: Any,
    b: Any,
    *,
    shift: Any = 0.0,
    rank: int | None = None,
    rtol: float | None = None,
    max_iterations: int = 1000,
    sketch: Family | None = None,
    preconditioner: Nystrom | None = None,
) -> PSDSolution:
    """Solves (A + shift I) x = b for a positive semidefinite A, which need never be formed.

    It runs conjugate gradients, preconditioned by `pivoted_cholesky` if A is an array or a
    `kernel_operator`, and by `nystrom` if not. Once the rank is about the number of eigenvalues
    above the shift, each iteration gains a fixed factor, whatever the condition number. It costs
    O(n rank²), one product with A for each iteration, and two more products for its checks.

    Derivatives in b, the shift and the arrays of A are implicit: each is one more solve with the
    same preconditioner. They are NaN if that solve fails.

    Args:
        key: A PRNG key.
        A: The n × n matrix: dense, sparse or an operator; real or complex.
        b: The right-hand side, of shape (n,) or (n, r).
        shift: A non-negative number, which may be traced. With zero, A may be singular if b is in
            its range.
        rank: That of the preconditioner; zero for none. By default it grows until its error is
            near the shift, up to about 8√n, and is zero if no eigenvalues stand out.
        rtol: The largest ‖b - (A + shift I) x‖ / ‖b‖ to accept, for each right-hand side. By
            default 4e-11 in float64 and 2e-5 in float32, or else as small as rounding allows.
        max_iterations: After this many, the status is `NOT_CONVERGED`.
        sketch: A family. It makes the preconditioner `nystrom`'s for any A.
        preconditioner: An approximation of A from `nystrom` or `pivoted_cholesky`, to use instead
            of a new one. It serves for any shift.

    Returns:
        A `PSDSolution`. It is `ok` only if the true residual is small enough. If not, `status`
        names the cause, such as `NOT_SYMMETRIC`, `INDEFINITE` or `SINGULAR`.

    Examples:
        >>> t = jnp.linspace(0, 6, 500)
        >>> K = js.kernel_operator(lambda x, y: jnp.exp(-((x - y) ** 2)), t)
        >>> fit = js.solve_psd(jax.random.key(0), K, jnp.sin(t), shift=0.01)
        >>> bool(fit.ok), bool(jnp.allclose(K @ fit.x, jnp.sin(t), atol=0.02))
        (True, True)
    """
    warn_if_misaligned(A=A, b=b)
    key, A, b = as_key(key), as_square_matrix(A), as_values("b", b)
    problem = make_problem(A, b, None, as_real_scalar("shift", shift), in_place=True)
    A = problem.A._in_precision(problem.b.dtype)
    options = _Options(
        None if rank is None else as_rank(rank, A, minimum=0),
        None if rtol is None else static_float("rtol", rtol, below=1.0),
        static_int("max_iterations", max_iterations, maximum=2**31 - 1),
        problem.rounded,
    )
    S = pairs = None
    if preconditioner is not None:
        pairs = _eigenpairs_of(preconditioner, A, alone=rank is None and sketch is None)
    elif options.rank != 0 and (sketch is not None or not A._has_cheap_entries):
        m = options.rank or largest_rank(A, by_products=True)
        S = draw(family_for(None, sketch), key, m, A)
    words, flushed = (
        seeding.key_words(key),
        np.False_ if problem.flushed is None else problem.flushed,
    )
    return _solve(words, S, pairs, A, problem.b, problem.ridge, flushed, options)


def _eigenpairs_of(N: Any, A: Operator, *, alone: bool) -> tuple[Array, Array]:
    if not isinstance(N, Nystrom):
        raise TypeError(
            "preconditioner must be the result of js.nystrom or js.pivoted_cholesky itself, got "
            f"{describe(N)}."
        )
    if N.shape != A.shape or (is_complex(N.dtype) and not is_complex(A.dtype)):
        raise ValueError(f"preconditioner must approximate A, {A!r}, got {N!r}.")
    if not alone:
        raise ValueError("A preconditioner has its rank and its sketch. Leave those two out.")
    return N.eigenvalues, N.eigenvectors


@program(7)
@with_automatic_axes
def _solve(
    words: Array,
    S: Sketch | None,
    pairs: tuple[Array, Array] | None,
    A: Operator,
    b: Array,
    shift: Array,
    flushed: Array,
    options: _Options,
) -> PSDSolution:
    B = b if b.ndim == 2 else b[:, None]
    system, rank, invalid = _prepare(options, words, *stop_gradient((S, pairs, A, shift)))
    fixed, precision = stop_gradient(B), np.float32 if options.rounded else B.dtype
    end = system.solve(fixed)
    if options.rounded:  # The residual is that of the x which the user gets.
        x = end.x.astype(with_precision_of(B.dtype, precision)).astype(B.dtype)
        end = end._replace(x=x, residual=fixed - shifted_product(system.A, system.shift, x))
    faults = system.faults(fixed, end, lenient=options.rtol is None, precision=precision)
    faults = {code: columns.any() for code, columns in faults.items()}
    status = status_of(invalid, faults, {Status.ILL_CONDITIONED: flushed})
    valid = (system.limit > 0) & (status != Status.NON_FINITE.value)
    X = system.differentiable(nan_unless(valid, end.x), A, shift, B)
    residual_norm = norm(end.residual).reshape(b.shape[1:])
    return PSDSolution(X.reshape(b.shape), residual_norm, end.iterations, rank, status)


def _prepare(
    options: _Options, words: Array, S: Sketch | None, pairs: Any, A: Operator, shift: Array
) -> tuple[ShiftedSystem, Array, Any]:
    """The system, the rank of its preconditioner, and the faults that make iterating pointless."""
    xp, (size, even, faults) = A._xp, survey(words, A, shift)
    faults = {**faults, Status.NEGATIVE_WEIGHT: shift < 0}
    faults[Status.NON_FINITE] |= ~xp.isfinite(shift)
    valid = status_of(faults) == Status.OK.value
    values, vectors = pairs or eigenpairs(words, S, A, shift, options.rank, even | ~valid)
    removed = shrinkage(values, shift.astype(values.dtype)).astype(real_dtype(A.dtype))
    system = ShiftedSystem(
        A,
        shift,
        vectors.astype(A.dtype, copy=False),
        removed,
        xp.maximum(size, values[0].astype(size.dtype)) + shift,
        xp.where(valid, options.max_iterations, 0).astype(np.int32),
        options.rtol or default_rtol(A.dtype),
    )
    return system, (values > 0).sum(dtype=np.int32), faults

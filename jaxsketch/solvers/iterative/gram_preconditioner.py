"""AᴴA as a preconditioner, for narrow matrices that are well enough conditioned.

It leaves two or three iterations where a sketch leaves twenty. Those are bound by memory and this
is bound by arithmetic, so it wins up to about a thousand columns. Refinement removes its errors.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from jaxsketch._core.arithmetic import rescale
from jaxsketch._operands import Operand, is_sparse
from jaxsketch.kernels.normal import gram
from jaxsketch.linalg.factorization import Factorization, column_scale, factorize_gram
from jaxsketch.solvers.problem import Problem

# With more real columns than this, by the bits of the precision, a sketch and its iterations cost
# less. Fewer digits need fewer iterations.
_MAX_COLUMNS = {32: 768, 64: 1536}
# From this many on, it pays to learn from a sample of the rows which precision is needed.
_SAMPLE_FROM_COLUMNS = 192
# The sample has this many rows for each column, and is taken only if it is this small a share.
_SAMPLE_ROWS, _SAMPLE_SHARE = 4, 1 / 8
# AᴴA is used if eps × condition² is below this. That leaves room for its own rounding errors, so
# that a singular matrix does not pass.
_MAX_ERROR = 1e-2


def _real_columns(A: Operand) -> int:
    return A.shape[1] * (2 if jnp.issubdtype(A.dtype, jnp.complexfloating) else 1)


def gram_is_cheaper(problem: Problem) -> bool:
    """Whether to try AᴴA before a sketch."""
    A = problem.A
    return not is_sparse(A) and _real_columns(A) <= _MAX_COLUMNS[jnp.finfo(problem.dtype).bits]


def _factorize(G: Array, ridge: Array | None) -> Factorization:
    scale = column_scale(jnp.sqrt(jnp.diag(G).real)[None], ridge)
    return factorize_gram(rescale(rescale(G, 1 / scale), 1 / scale[:, None]), scale, ridge)


def _suffices(precision: DTypeLike, factor: Factorization, n: int) -> Array:
    """Whether products in this precision resolve the matrix, without overflow or underflow."""
    info = jnp.finfo(precision)
    eps, lowest = float(info.eps), (n * float(info.tiny / info.eps)) ** 0.5
    in_range = (jnp.min(factor.scale) > lowest) & (jnp.max(factor.scale) < 1 / lowest)
    return in_range & (factor.condition**2 * eps < _MAX_ERROR)


def gram_preconditioner(problem: Problem) -> tuple[Factorization, Array]:
    """The Cholesky factorisation of AᴴWA + ridge I, and whether it is accurate enough to use."""
    A, roots, (n, d) = problem.matrix, problem.row_scale, problem.A.shape
    assert isinstance(A, jax.Array)
    # Odd, so that it does not keep step with data whose period is a power of two.
    every = n // (_SAMPLE_ROWS * d) | 1
    if _real_columns(A) < _SAMPLE_FROM_COLUMNS or every * _SAMPLE_SHARE < 1:
        factor = _factorize(gram(A, roots), problem.ridge)
        return factor, _suffices(A.dtype, factor, n)

    sampled = gram(A, roots, every=every) * every
    sample = _factorize(sampled, problem.ridge)
    worthwhile, single = _suffices(A.dtype, sample, n), _suffices(jnp.float32, sample, n)
    branches = [lambda: sampled, lambda: gram(A, roots), lambda: gram(A, roots, single=True)]
    G = jax.lax.switch(jnp.sum(jnp.stack([worthwhile, single]), dtype=jnp.int32), branches)
    factor = _factorize(G, problem.ridge)
    accurate = jnp.where(single, _suffices(jnp.float32, factor, n), _suffices(A.dtype, factor, n))
    return factor, worthwhile & accurate

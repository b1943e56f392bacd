"""AᴴA as a preconditioner, for narrow matrices that are well enough conditioned.

It leaves two or three iterations where a sketch leaves twenty. Those are bound by memory and this
is bound by arithmetic, so it wins up to about a thousand columns. Refinement removes its errors.
"""

import numpy as np

from jaxsketch._core.arrays import Array, namespace
from jaxsketch._core.dtypes import is_complex
from jaxsketch.kernels.control import cond
from jaxsketch.linalg.cholesky_qr import factorize_unscaled_gram, gram_suffices
from jaxsketch.linalg.factorization import Factorization
from jaxsketch.operators.base import Operator
from jaxsketch.solvers.problem import Problem

# With more real columns than this, by the bits of the precision, a sketch and its iterations cost
# less. Fewer digits need fewer iterations.
_MAX_COLUMNS = {32: 768, 64: 1536}
# From this many on, it pays to learn from a sample of the rows which precision is needed.
_SAMPLE_FROM_COLUMNS = 192
# The sample has this many rows for each column, and is taken only if it is this small a share.
_SAMPLE_ROWS, _SAMPLE_SHARE = 4, 1 / 8


def _real_columns(A: Operator) -> int:
    return min(A.shape) * (2 if is_complex(A.dtype) else 1)


def gram_is_cheaper(problem: Problem) -> bool:
    """Whether to try AᴴA before a sketch."""
    return (
        problem.A._is_dense
        and _real_columns(problem.A) <= _MAX_COLUMNS[np.finfo(problem.dtype).bits]
    )


def gram_preconditioner(problem: Problem) -> tuple[Factorization, Array]:
    """The Cholesky factorisation of AᴴWA + ridge I, and whether it is accurate enough to use."""
    A, roots, (n, d) = problem.matrix, problem.row_scale, problem.A.shape
    # Odd, so that it does not keep step with data whose period is a power of two.
    every = n // (_SAMPLE_ROWS * d) | 1
    if _real_columns(A) < _SAMPLE_FROM_COLUMNS or every * _SAMPLE_SHARE < 1:
        factor = factorize_unscaled_gram(A._gram(roots), problem.ridge)
        return factor, gram_suffices(factor, n, A.dtype)

    sampled = A._gram(roots, every=every) * every
    sample = factorize_unscaled_gram(sampled, problem.ridge)
    worthwhile, single = (gram_suffices(sample, n, dtype) for dtype in (A.dtype, np.float32))

    def whole() -> Array:
        return cond(single, lambda: A._gram(roots, single=True), lambda: A._gram(roots))

    factor = factorize_unscaled_gram(cond(worthwhile, whole, lambda: sampled), problem.ridge)
    coarse, fine = (gram_suffices(factor, n, dtype) for dtype in (np.float32, A.dtype))
    return factor, worthwhile & namespace(single).where(single, coarse, fine)

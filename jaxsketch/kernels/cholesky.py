"""The inverse of a small Cholesky factor, for loops that alternate it with XLA's own work.

LAPACK's threads keep spinning after a call and take the cores from whatever runs next. At these
sizes that costs several times the factorisation, so the native kernel uses one thread.
"""

import jax.numpy as jnp
import numpy as np
import scipy.linalg

from jaxsketch._core.arrays import Array
from jaxsketch.kernels import backend, lapack
from jaxsketch.kernels.primitive import bind, kernel_primitive

# Beyond this order the matrix leaves the cache, and LAPACK's blocking and threads pay.
_LARGEST_NATIVE = 1536


def _portable(gram: Array) -> Array:
    identity, lower = jnp.eye(len(gram), dtype=gram.dtype), lapack.cholesky(gram)
    inverse = lapack.solve_triangular(lower, identity, lower=True)
    return jnp.where(jnp.isfinite(lower.diagonal()).all(), inverse, 0)


def _by_scipy(gram: np.ndarray) -> np.ndarray:
    factor, invert = scipy.linalg.get_lapack_funcs(("potrf", "trtri"), (gram,))
    lower, failed = factor(gram, lower=True)
    if failed or not np.isfinite(lower.diagonal()).all():
        return np.zeros_like(gram)
    return invert(lower, lower=True, overwrite_c=True)[0]


_inverse_cholesky_p = kernel_primitive(
    "inverse_cholesky",
    result_shape=lambda gram: gram,
    portable=_portable,
    handler=lambda: ("jaxsketch_inverse_cholesky", {}),
)


def inverse_cholesky_or_zeros(gram: Array) -> Array:
    """L⁻¹ for a Hermitian `gram` = L Lᴴ, without a derivative.

    Unless `gram` is positive definite the result is zero, since `jax_debug_nans` would report NaN.
    """
    suits_kernel = len(gram) <= _LARGEST_NATIVE and gram.dtype.kind != "c"
    if isinstance(gram, np.ndarray) and not (suits_kernel and backend.instruction_set()):
        return _by_scipy(gram) if gram.size else gram
    return bind(_inverse_cholesky_p, gram) if suits_kernel else _portable(gram)

"""The inverse of a small Cholesky factor, for loops that alternate it with XLA's own work.

LAPACK's threads keep spinning after a call and take the cores from whatever runs next. At these
sizes that costs several times the factorisation, so the native kernel uses one thread.
"""

import jax.numpy as jnp
from jax import Array

from jaxsketch.kernels import lapack
from jaxsketch.kernels.primitive import bind, kernel_primitive

# Beyond this order the matrix leaves the cache, and LAPACK's blocking and threads pay.
_LARGEST_NATIVE = 1536


def _portable(gram: Array) -> Array:
    identity = jnp.eye(len(gram), dtype=gram.dtype)
    return lapack.solve_triangular(lapack.cholesky(gram), identity, lower=True)


_inverse_cholesky_p = kernel_primitive(
    "inverse_cholesky",
    result_shape=lambda gram: gram,
    portable=_portable,
    handler=lambda: ("jaxsketch_inverse_cholesky", {}),
)


def inverse_cholesky(gram: Array) -> Array:
    """L⁻¹ for a Hermitian `gram` = L Lᴴ; NaN unless it is positive definite. No derivative."""
    if len(gram) > _LARGEST_NATIVE or jnp.iscomplexobj(gram):
        return _portable(gram)
    return bind(_inverse_cholesky_p, gram)

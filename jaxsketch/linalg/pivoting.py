"""The order in which QR with column pivoting takes the columns of a small matrix."""

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import numpy as np
import scipy.linalg

from jaxsketch._core.arithmetic import conj, dot, nonzero, norm, rescale
from jaxsketch._core.arrays import Array, namespace


def pivot_order(X: Array) -> Array:
    """Each column is the one that lies farthest from the span of those before it."""
    if namespace(X) is np:
        return scipy.linalg.qr(X, mode="r", pivoting=True, check_finite=False)[1].astype(np.int32)
    return jax.lax.platform_dependent(X, cpu=_by_lapack, default=by_gram_schmidt)


# One matrix at a time, for the reason that kernels/lapack.py gives.
@jax.custom_batching.sequential_vmap
def _by_lapack(X: Array) -> Array:
    return jax.scipy.linalg.qr(X, mode="r", pivoting=True)[1].astype(np.int32)


def by_gram_schmidt(X: Array) -> Array:
    """`pivot_order` for the back ends that lack it."""

    def take(carry: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], Array]:
        X, taken = carry
        sizes = norm(X)
        best = jnp.argmax(jnp.where(taken, -1, sizes)).astype(np.int32)
        unit = rescale(X[:, best], 1 / nonzero(sizes[best]))
        return (X - unit[:, None] * dot(conj(unit), X)[None], taken.at[best].set(True)), best

    return jax.lax.scan(take, (X, jnp.zeros_like(X[0], bool)), length=X.shape[1])[1]

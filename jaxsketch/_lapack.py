"""The dense factorisations, with batches taken one matrix at a time on the CPU.

jaxlib spreads a batch over XLA's threads and blocks the calling thread, itself one of them, until
it is done. As many independent calls as there are threads then wait for each other for ever. Under
`vmap` both branches of a `cond` run, so on two cores that takes only one solver.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jax import Array


def _unbatched(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` with `vmap` as a loop. The result has no derivatives."""
    on_cpu = jax.default_backend() == "cpu"
    return jax.custom_batching.sequential_vmap(function) if on_cpu else function


def _guarded(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of matrices and static options, which never passes LAPACK a batch.

    Its derivatives are JAX's own, and do.
    """

    @functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
    def single(bound: Callable[..., Any], *matrices: Array) -> Any:
        return _unbatched(bound)(*matrices)

    single.defjvp(jax.jvp)

    def call(*matrices: Array, **options: Any) -> Any:
        if matrices[0].ndim > 2:
            return jax.vmap(functools.partial(call, **options))(*matrices)
        return single(lambda *operands: function(*operands, **options), *matrices)

    return call


cholesky = _guarded(jnp.linalg.cholesky)
eigh = _guarded(jnp.linalg.eigh)
qr = _guarded(jnp.linalg.qr)
solve = _guarded(jnp.linalg.solve)
svd = _guarded(jnp.linalg.svd)
solve_triangular = _guarded(jax.scipy.linalg.solve_triangular)

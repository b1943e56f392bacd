"""Small matrices with the same inner products as lazy products, however many rows those have."""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import adjoint, dot, norm, rescale
from jaxsketch._operands import Operand, Product
from jaxsketch.kernels import lapack
from jaxsketch.linalg.factorization import Factorization

# A null vector's image may be this many epsilons of the columns, times the condition number.
_NULL_TOLERANCE = 40


def compress(*products: Product) -> list[Array]:
    """Qᴴ times each product, where the orthonormal columns of Q span them all.

    The products are matrices of one dtype, with factors of the same heights. Q is held fixed, which
    leaves the first derivatives of any inner product exact, also where the columns are dependent.
    """
    modes = zip(*(product.factors for product in products), strict=True)
    joined, *others = map(_rotate, modes)
    for index, factors in enumerate(others):
        pairs = zip(products, _rotate(joined) if index else joined, factors, strict=True)
        joined = [type(product)(left, right).todense() for product, left, right in pairs]
    return joined


def _rotate(blocks: Sequence[Array]) -> list[Array]:
    whole = jnp.concatenate(blocks, axis=1)
    Q = lapack.qr(jax.lax.stop_gradient(whole))[0]
    ends = list(itertools.accumulate(block.shape[1] for block in blocks))
    return jnp.split(dot(adjoint(Q), whole), ends[:-1], axis=1)


def lost_rank(factor: Factorization, A: Operand, weights: Array | None) -> Array:
    """`factor.lost_rank_of`, which for a product without weights reads only its factors."""
    if not isinstance(A, Product) or weights is not None:
        return factor.lost_rank_of(A, weights)

    def check(A: Product) -> Array:
        (small,) = compress(A._as_matrix().astype(factor.probe.dtype))
        sizes, norms = factor.scale * factor.norms, norm(small)
        inverse = 1 / jnp.where(sizes > 0, sizes, 1)
        tolerance = _NULL_TOLERANCE * jnp.finfo(norms.dtype).eps * factor.condition
        image = dot(small, rescale(factor.probe, inverse))
        is_null = norm(image) <= tolerance * norm(norms * inverse)
        return ~is_null | jnp.any((sizes == 0) & (norms > 0))

    deficient = factor.rank < factor.scale.size
    return jax.lax.cond(deficient, check, lambda _: jnp.array(False), jax.lax.stop_gradient(A))

"""Kronecker and Khatri-Rao products that are kept as their factors."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.sparse import BCOO

from jaxsketch._core.arithmetic import adjoint, dot, norm
from jaxsketch.kernels import lapack
from jaxsketch.kernels.control import map_blocks
from jaxsketch.operators.base import TILE_ENTRIES, Operator
from jaxsketch.operators.dense import Dense
from jaxsketch.operators.product_base import Product, factor_operator

_einsum = functools.partial(jnp.einsum, precision=jax.lax.Precision.HIGHEST)


@jax.tree_util.register_pytree_node_class
class Kronecker(Product):
    """The Kronecker product A₁ ⊗ A₂ ⊗ …, as `jnp.kron` orders it, without forming it.

    It is a pytree. `tensor_srht` and `tensor_srct` sketch it from its factors alone, so it may have
    more than 2³¹ rows. Other families form it a few columns at a time. A product of vectors is a
    vector, and among matrices a vector counts as one column.

    Args:
        *factors: Two or more matrices or vectors, of any sizes. Sparse matrices stay sparse.

    Attributes:
        factors: The factors, in one floating dtype: arrays, or BCOO matrices.

    Examples:
        >>> A = js.Kronecker(jnp.ones((50_000, 2)), jnp.ones((60_000, 3)))
        >>> A.shape, (js.tensor_srht(jax.random.key(0), 100, A) @ A).shape
        ((3000000000, 6), (100, 6))
    """

    def _width(self) -> int:
        return math.prod(math.prod(factor.shape[1:]) for factor in self.factors)

    def matmat(self, x: Array) -> Array:
        k, factors = x.shape[1], self._as_matrix().factors
        sizes = [factor.shape[1] for factor in factors]
        # Shrinking factors go first, so that no intermediate outgrows both x and the result.
        x = x.reshape(*sizes, k)
        for axis in sorted(range(len(sizes)), key=lambda i: factors[i].shape[0] / max(sizes[i], 1)):
            x = jnp.moveaxis(_along_last_axis(factors[axis], jnp.moveaxis(x, axis, -1)), -1, axis)
        return x.reshape(self.shape[0], k)

    def rmatmat(self, y: Array) -> Array:
        return self._as_matrix()._map(lambda factor: factor.T).matmat(y)

    def _kronecker_factors(self) -> tuple[Array, ...]:
        return self.factors

    def _reduced(self, B: Array) -> tuple[Operator, Array]:
        return _reduce_by_factors(self, B)

    def _factor_columns(self, columns: Array) -> list[Array]:
        indices = jnp.unravel_index(columns, [factor.shape[1] for factor in self.factors])
        pairs = zip(self.factors, indices, strict=True)
        return [factor_operator(factor).columns(index) for factor, index in pairs]

    @staticmethod
    def _join_rows(left: Array, right: Array) -> Array:
        return (left[:, :, None] * right[:, None, :]).reshape(
            len(left), left.shape[1] * right.shape[1]
        )


@jax.tree_util.register_pytree_node_class
class KhatriRao(Product):
    """The column-wise Kronecker product, without forming it: column j is A₁[:, j] ⊗ A₂[:, j] ⊗ ….

    It is the design matrix of a step of CP decomposition, and behaves as `Kronecker` does.

    Args:
        *factors: Two or more matrices with the same number of columns, or vectors.

    Attributes:
        factors: The factors, in one floating dtype: arrays, or BCOO matrices.

    Examples:
        >>> js.KhatriRao([[1, 2], [3, 4]], [[1, 10]]).todense().tolist()
        [[1.0, 20.0], [3.0, 40.0]]
    """

    def _width(self) -> int:
        widths = [math.prod(factor.shape[1:]) for factor in self.factors]
        if len(set(widths)) > 1:
            raise ValueError(
                f"The factors of a KhatriRao must have the same number of columns, got {widths}. "
                "For all combinations of columns, use js.Kronecker."
            )
        return widths[0]

    def _leading_and_last(self, columns: Array | None = None) -> tuple[Array, Array]:
        matrix = self._as_matrix()
        *leading, last = matrix.factors if columns is None else matrix._factor_columns(columns)
        return self._expand(leading), last

    def _sparse_tile(self) -> int | None:
        """How many columns of its factors are formed at a time, if any factor is sparse."""
        if not (self._width() and any(isinstance(factor, BCOO) for factor in self.factors)):
            return None
        return min(max(TILE_ENTRIES // max(*self._sizes, 1), self._fewest_columns), self._width())

    def matmat(self, x: Array) -> Array:
        def product(x: Array, *factors: Array) -> Array:
            return _einsum("ir,jr,rk->ijk", *factors, x).reshape(self.shape[0], x.shape[1])

        if (width := self._sparse_tile()) is None:
            return product(x, *self._densified()._leading_and_last())

        @jax.checkpoint
        def add(total: Array, columns: Array) -> tuple[Array, None]:
            part = x.at[columns].get(mode="fill", fill_value=0)
            return total + product(part, *self._leading_and_last(columns)), None

        tiles = jnp.arange(len(x) + -len(x) % width, dtype=jnp.int32).reshape(-1, width)
        return jax.lax.scan(add, jnp.zeros_like(x, shape=(self.shape[0], x.shape[1])), tiles)[0]

    def rmatmat(self, y: Array) -> Array:
        def product(leading: Array, last: Array) -> Array:
            grid = y.reshape(len(leading), len(last), y.shape[1])
            return _einsum("ir,jr,ijk->rk", leading, last, grid)

        if (width := self._sparse_tile()) is None:
            return product(*self._densified()._leading_and_last())
        return map_blocks(lambda j: product(*self._leading_and_last(j)), self._width(), width, jnp)

    def _reduced(self, B: Array) -> tuple[Operator, Array]:
        return _reduce_by_factors(self, B)

    def _factor_columns(self, columns: Array) -> list[Array]:
        return [factor_operator(factor).columns(columns) for factor in self.factors]

    @staticmethod
    def _join_rows(left: Array, right: Array) -> Array:
        return left * right


def _along_last_axis(factor: Any, x: Array) -> Array:
    """The factor times each vector along the last axis of x."""
    if not isinstance(factor, BCOO):
        return dot(x, factor.T)
    vectors = x.reshape(math.prod(x.shape[:-1]), x.shape[-1]).T
    return factor_operator(factor).matmat(vectors).T.reshape(*x.shape[:-1], factor.shape[0])


def _reduce_by_factors(A: Product, B: Array) -> tuple[Operator, Array]:
    """With Aᵢ = QᵢRᵢ, the product of the Aᵢ is Q₁ ⊗ Q₂ times that of the Rᵢ.

    One more row, zero in A, carries the part of B outside the range of Q₁ ⊗ Q₂.
    """
    bases, cores = zip(*map(_orthogonalize, A.astype(B.dtype)._densified().factors), strict=True)
    inside = Kronecker(*map(adjoint, bases)) @ B
    outside = norm(B - Kronecker(*bases) @ inside)[None].astype(B.dtype)
    small = jnp.pad(A.tree_unflatten(None, cores).todense(), ((0, 1), (0, 0)))
    return Dense(small), jnp.concatenate([inside, outside])


def _orthogonalize(factor: Array) -> tuple[Array, Array]:
    n, d = factor.shape
    if n <= d:
        return jnp.eye(n, dtype=factor.dtype), factor
    return lapack.qr(factor)

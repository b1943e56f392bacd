"""The two sides of the normal equations, each in one read of A: AᴴW(B - AX) and AᴴWA.

Their sums over the rows are blocked and compensated, so the error does not grow with n. They have
no derivatives: the solvers differentiate implicitly.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.experimental.sparse import BCOO

from jaxsketch._linalg import abs2, adjoint, dot
from jaxsketch._operands import Operand, densify, multiply, real_dtype, scale_rows
from jaxsketch.kernels.primitive import Handler, bind, kernel_primitive
from jaxsketch.kernels.sharding import Split

# A portable block has about this many entries, so that it is still in cache for its second use...
_BLOCK_ENTRIES = 2**17
# ...and at most this many rows, which are summed plainly.
_BLOCK_ROWS = 1024
# The terms of a sparse column are summed in separate bins of about this many.
_BIN_TERMS = 128
# From this many columns on, XLA sums a product of two matrices in blocks.
_BLOCKED_COLUMNS = 8
# With more right-hand sides, XLA's matrix products are faster than the native kernel.
_MAX_NATIVE_TARGETS = 64


def _sum_over_blocks(term: Callable[..., Array], A: Array, *others: Array) -> Array:
    """The sum of `term(A[rows], *others[rows])` over blocks of rows. An empty operand is `None`."""
    n, d = A.shape
    rows = min(n, _BLOCK_ROWS, max(_BLOCK_ENTRIES // d, 256))

    def block(start: Any, size: int) -> Array:
        return term(
            *(
                jax.lax.dynamic_slice_in_dim(x, start, size) if x.size else None
                for x in (A, *others)
            )
        )

    def add(i: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        total, excess = state
        value = block(n - (i + 1) * rows, rows) - excess
        return total + value, ((total + value) - total) - value

    first = block(0, (n - 1) % rows + 1)
    if n == rows:
        return first
    return jax.lax.fori_loop(0, (n - 1) // rows, add, (first, jnp.zeros_like(first)))[0]


def _portable_residual(X: Array, A: Array, B: Array, weights: Array, *, targets: int) -> Array:
    def term(A: Array, B: Array | None, weights: Array | None) -> Array:
        if jnp.iscomplexobj(A):
            A = jnp.stack([A.real, A.imag], axis=2).reshape(len(A), -1)
        residuals = -dot(A, X) if B is None else B - dot(A, X)
        weighted = scale_rows(residuals, weights)
        squares = jnp.sum(weighted * residuals, axis=0, keepdims=True)
        return jnp.concatenate([dot(weighted.T, A).T, squares])

    return _sum_over_blocks(term, A, B, weights)


def _residual_handler(*, targets: int) -> Handler | None:
    return ("jaxsketch_normal_residual", {}) if targets <= _MAX_NATIVE_TARGETS else None


# X and B are real. To the kernel, a complex column of A is two real ones.
_residual_p = kernel_primitive(
    "normal_residual",
    result_shape=lambda X, *_, targets: (X[0] + 1, targets),
    portable=_portable_residual,
    handler=_residual_handler,
    split=Split("..,n.,n.,n->.."),
)


def _portable_gram(A: Array, scale: Array, *, every: int, single: bool) -> Array:
    coarse = jnp.complex64 if jnp.iscomplexobj(A) else jnp.float32

    def term(A: Array, scale: Array | None) -> Array:
        rows = scale_rows(A, scale).astype(coarse if single else A.dtype)
        return dot(adjoint(rows), rows).astype(A.dtype)

    return _sum_over_blocks(term, A[::every], scale[::every])


_gram_p = kernel_primitive(
    "gram",
    result_shape=lambda A, scale, **_: (A[1], A[1]),
    portable=_portable_gram,
    handler=lambda **options: ("jaxsketch_gram", options),
    split=Split("n.,n->.."),
)


def _or_empty(x: Array | None, like: Array) -> Array:
    return jnp.zeros(0, real_dtype(like.dtype)) if x is None else x


def gram(A: Array, scale: Array | None, *, every: int = 1, single: bool = False) -> Array:
    """The Gram matrix of `diag(scale) @ A`, in A's dtype.

    Args:
        A: Shape (n, d).
        scale: Real and of A's precision, or `None` for ones.
        every: Use only the rows `[::every]`, of each shard if A is sharded.
        single: Multiply in float32, which is twice as fast.
    """
    return bind(_gram_p, A, _or_empty(scale, A), every=every, single=single)


def normal_residual(
    A: Operand, X: Array, B: Array | None, weights: Array | None
) -> tuple[Array, Array]:
    """AᴴW(B - AX), and the weighted sum of squares of each column of B - AX.

    Args:
        A: Shape (n, d), of X's precision. It may be real where X is complex.
        X: Shape (d, r).
        B: Shape (n, r) and X's dtype, or `None` for zeros.
        weights: The real diagonal of W, or `None` for ones.
    """
    if not isinstance(A, jax.Array):
        return plain_normal_residual(A, X, B, weights)
    if jnp.iscomplexobj(X):
        return _complex_residual(A, X, B, weights)
    sums = bind(_residual_p, X, A, _or_empty(B, X), _or_empty(weights, X), targets=X.shape[1])
    return sums[:-1], sums[-1]


def _complex_residual(
    A: Array, X: Array, B: Array | None, weights: Array | None
) -> tuple[Array, Array]:
    """Treats the real and imaginary parts of the residuals as separate right-hand sides."""

    def split(Z: Array) -> Array:
        return jnp.concatenate([Z.real, Z.imag], axis=1)

    (d, r), interleaved = X.shape, jnp.iscomplexobj(A)
    if interleaved:
        X = jnp.stack([X, X * 1j], axis=1).reshape(2 * d, r)
    sums, squares = normal_residual(A, split(X), None if B is None else split(B), weights)
    sums = jax.lax.complex(sums[:, :r], sums[:, r:])
    return sums[::2] - sums[1::2] * 1j if interleaved else sums, squares[:r] + squares[r:]


def plain_normal_residual(
    A: Operand, X: Array, B: Array | None, weights: Array | None
) -> tuple[Array, Array]:
    """`normal_residual` in two reads of A, by operations that JAX can differentiate."""
    A = A.astype(X.dtype)
    image = _sparse_product(A, X) if isinstance(A, BCOO) else multiply(A, X)
    residuals = -image if B is None else B - image
    weighted = scale_rows(residuals, weights)
    squares = abs2(residuals) if weights is None else (weighted * residuals.conj()).real
    if isinstance(A, BCOO):
        return _sparse_adjoint_product(A, weighted), jnp.sum(squares, axis=0)
    return _dense_adjoint_product(densify("A", A), weighted), jnp.sum(squares, axis=0)


def _dense_adjoint_product(A: Array, Y: Array) -> Array:
    # XLA adds the terms of a narrow product one by one, which stalls in float32. Its sums do not.
    narrow = Y.shape[1] == 1 or A.shape[1] < _BLOCKED_COLUMNS
    if narrow and len(A) > _BLOCK_ROWS and jnp.finfo(A.dtype).bits == 32:
        return jnp.sum(A.conj()[:, :, None] * Y[:, None, :], axis=0)
    return adjoint(dot(adjoint(Y), A))


def _sparse_product(A: BCOO, X: Array) -> Array:
    rows, columns = A.indices.T
    terms = A.data[:, None] * X.at[columns].get(mode="fill", fill_value=0)
    return jnp.zeros((A.shape[0], X.shape[1]), X.dtype).at[rows].add(terms, mode="drop")


def _sparse_adjoint_product(A: BCOO, Y: Array) -> Array:
    (n, d), (rows, columns) = A.shape, A.indices.astype(jnp.int32).T
    # A scatter adds its terms one by one, which stalls in float32 on a long column.
    bins = max(min(n // _BIN_TERMS, A.nse // d), 1)
    terms = A.data.conj()[:, None] * Y.at[rows].get(mode="fill", fill_value=0)
    sums = jnp.zeros((bins, d, Y.shape[1]), Y.dtype)
    return jnp.sum(sums.at[rows // -(-n // bins), columns].add(terms, mode="drop"), axis=0)

"""The two sides of the normal equations, each in one read of a dense A: AᴴW(B - AX) and AᴴWA.

Their sums over the rows are blocked and compensated, so the error does not grow with n. Only
`dense_product` has derivatives: the solvers differentiate implicitly. If every array given is a
NumPy array, so is the result. A row of weight zero is left out, even if it is not finite.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad

from jaxsketch._core.arithmetic import adjoint, dot, scale_rows
from jaxsketch._core.arrays import Array, namespace
from jaxsketch.kernels.direct import on_host
from jaxsketch.kernels.primitive import Handler, bind, kernel_primitive
from jaxsketch.kernels.sharding import Split, follow

# A portable block has about this many entries, so that it is still in cache for its second use...
_BLOCK_ENTRIES = 2**17
# ...and at most this many rows, which are summed plainly.
_BLOCK_ROWS = 1024
# With more right-hand sides, XLA's matrix products are faster than the native kernel.
MAX_NATIVE_TARGETS = 64


def _kept_rows(x: Array, scale: Array | None) -> Array:
    """`x` with zeros, whatever they held, in the rows that a scale of zero leaves out."""
    return x if scale is None else namespace(x).where(scale[:, None] == 0, 0, x)


def _add_compensated(total: Array, excess: Array, term: Array) -> tuple[Array, Array]:
    """Kahan's summation: the new total, and by how much rounding has made it too large."""
    value = term - excess
    return total + value, ((total + value) - total) - value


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
        return _add_compensated(*state, block(n - (i + 1) * rows, rows))

    first = block(0, (n - 1) % rows + 1)
    if n == rows:
        return first
    return jax.lax.fori_loop(0, (n - 1) // rows, add, (first, jnp.zeros_like(first)))[0]


def _residual_term(X: Array, A: Array, B: Array | None, weights: Array | None) -> Array:
    xp = namespace(A)
    multiply = np.matmul if xp is np else dot
    if A.dtype.kind == "c":
        A = xp.stack([A.real, A.imag], axis=2).reshape(len(A), -1)
    A = _kept_rows(A, weights)
    residuals = -multiply(A, X) if B is None else _kept_rows(B, weights) - multiply(A, X)
    weighted = scale_rows(residuals, weights)
    squares = xp.sum(weighted * residuals, axis=0, keepdims=True)
    return xp.concatenate([multiply(weighted.T, A).T, squares])


def _portable_residual(X: Array, A: Array, B: Array, weights: Array, *, targets: int) -> Array:
    return _sum_over_blocks(functools.partial(_residual_term, X), A, B, weights)


def _residual_handler(*, targets: int) -> Handler | None:
    return ("jaxsketch_normal_residual", {}) if targets <= MAX_NATIVE_TARGETS else None


# X and B are real. To the kernel, a complex column of A is two real ones.
_residual_primitive = functools.partial(
    kernel_primitive,
    result_shape=lambda X, *_, targets: (X[0] + 1, targets),
    portable=_portable_residual,
    handler=_residual_handler,
    split=Split("..,n.,n.,n->.."),
)
_residual_p = _residual_primitive("normal_residual")
# The same kernel at X = 0 and without weights. All but the last row of its result is then bilinear
# in A and B, and the rules below are for that part alone.
_product_p = _residual_primitive("adjoint_product")


def _transpose_product(cotangent: Any, X: Any, A: Any, B: Any, weights: Any, **_: Any) -> list:
    if isinstance(cotangent, ad.Zero):
        return [None] * 4
    C = cotangent[..., :-1, :]
    if jnp.issubdtype((A.aval if ad.is_undefined_primal(A) else A).dtype, jnp.complexfloating):
        C = jax.lax.complex(C[..., ::2, :], -C[..., 1::2, :])
    if ad.is_undefined_primal(A):
        return [None, _product_for(A, B.astype(C.dtype), C.mT), None, None]
    return [None, None, _product_for(B, A, C).real, None]


def _product_for(operand: ad.UndefinedPrimal, left: Array, right: Array) -> Array:
    """`left @ right` as the operand's cotangent. A shared one is not formed for each member."""
    *batch, rows, columns, inner = range(left.ndim + 1)
    kept = [axis for axis in batch if operand.aval.shape[axis] != 1] + [rows, columns]
    spec = jax.P(*(operand.aval.sharding.spec[axis] for axis in kept))
    product = jnp.einsum(
        *(left, [*batch, rows, inner], right, [*batch, inner, columns], kept),
        precision=jax.lax.Precision.HIGHEST,
        out_sharding=spec if operand.aval.sharding.mesh.explicit_axes else None,
    )
    return jnp.expand_dims(product, [axis for axis in batch if axis not in kept])


ad.defjvp(
    _product_p,
    None,
    lambda dA, X, A, B, weights, **params: _product_p.bind(X, follow(dA, A), B, weights, **params),
    lambda dB, X, A, B, weights, **params: _product_p.bind(X, A, follow(dB, B), weights, **params),
    None,
)
ad.primitive_transposes[_product_p] = _transpose_product


def _portable_gram(A: Array, scale: Array, *, every: int, single: bool) -> Array:
    coarse = jnp.complex64 if jnp.iscomplexobj(A) else jnp.float32

    def term(A: Array, scale: Array | None) -> Array:
        rows = scale_rows(_kept_rows(A, scale), scale).astype(coarse if single else A.dtype)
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
    return namespace(like).zeros(0, np.finfo(like.dtype).dtype) if x is None else x


def gram(A: Array, scale: Array | None, *, every: int = 1, single: bool = False) -> Array:
    """The Gram matrix of `diag(scale) @ A`, in A's dtype.

    Args:
        A: Shape (n, d).
        scale: Real and of A's precision, or `None` for ones.
        every: Use only the rows `[::every]`, of each shard if A is sharded.
        single: Multiply in float32, which is twice as fast.
    """
    return bind(_gram_p, A, _or_empty(scale, A), every=every, single=single)


def dense_residual(
    A: Array, X: Array, B: Array | None, weights: Array | None
) -> tuple[Array, Array]:
    """`long_sums.normal_residual` for a dense A."""
    return _run(_residual_p, A, X, B, weights)


def dense_product(A: Array, Y: Array) -> Array:
    """AᴴY, for operands of one dtype."""
    zeros = namespace(A, Y).zeros((A.shape[1], Y.shape[1]), Y.dtype)
    return _run(_product_p, A, zeros, Y, None)[0]


def _run(
    kernel: Primitive, A: Array, X: Array, B: Array | None, weights: Array | None
) -> tuple[Array, Array]:
    if X.dtype.kind == "c":
        return _run_complex(kernel, A, X, B, weights)
    operands = X, A, _or_empty(B, X), _or_empty(weights, X)
    if X.shape[1] > MAX_NATIVE_TARGETS and A.size and on_host(operands):
        sums = _host_residual(*operands)
    else:
        sums = bind(kernel, *operands, targets=X.shape[1])
    return sums[:-1], sums[-1]


def _host_residual(X: Array, A: Array, B: Array, weights: Array) -> Array:
    """`_portable_residual` by NumPy's matrix products."""
    total = excess = np.zeros((len(X) + 1, X.shape[1]), X.dtype)
    for start in range(0, len(A), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        term = _residual_term(X, *(x[rows] if x.size else None for x in (A, B, weights)))
        total, excess = _add_compensated(total, excess, term)
    return total


def _run_complex(
    kernel: Primitive, A: Array, X: Array, B: Array | None, weights: Array | None
) -> tuple[Array, Array]:
    """Treats the real and imaginary parts of the residuals as separate right-hand sides."""

    def split(Z: Array) -> Array:
        return namespace(Z).concatenate([Z.real, Z.imag], axis=1)

    (d, r), interleaved = X.shape, A.dtype.kind == "c"
    if interleaved:
        X = namespace(X).stack([X, X * 1j], axis=1).reshape(2 * d, r)
    sums, squares = _run(kernel, A, split(X), None if B is None else split(B), weights)
    real, imaginary = sums[:, :r], sums[:, r:]
    sums = real + 1j * imaginary if on_host([sums]) else jax.lax.complex(real, imaginary)
    return sums[::2] - sums[1::2] * 1j if interleaved else sums, squares[:r] + squares[r:]

"""Least-squares problems on which sketches are known to struggle.

Each generator returns `(A, b)`, in JAX's default floating type unless `dtype` says otherwise. Those
that take a key use `jax.random`, so what they draw can change with JAX's version and settings.
"Price et al." is Price, Song and Woodruff (2017), and "Dereziński" is Dereziński (2023).
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from jaxsketch._core.arithmetic import dot
from jaxsketch._core.checks import MAX_ROWS, as_key, require_memory, static_float, static_int
from jaxsketch.kernels import lapack

__all__ = [
    "conditioned",
    "count_sketch_trap",
    "groups",
    "heavy_tailed",
    "leverage_trap",
    "random_orthonormal",
    "stacked_identities",
]


def _checked(n: int, d: int, needed: int, dtype: DTypeLike) -> tuple[int, np.dtype]:
    """The row count and the dtype, for an instance that takes at least `needed` rows."""
    n, dtype = static_int("n", n, maximum=MAX_ROWS), jax.dtypes.canonicalize_dtype(dtype)
    if n < needed:
        raise ValueError(f"n must be at least {needed:,} for this instance, got {n:,}.")
    if dtype not in (np.float32, np.float64):
        raise TypeError(f"dtype must be float32 or float64, got {dtype}.")
    require_memory(f"A {n:,} × {d:,} instance", n * (d + 1) * dtype.itemsize, "Use fewer rows.")
    return n, dtype


def _split(joined: np.ndarray) -> tuple[Array, Array]:
    return jnp.asarray(joined[:, :-1]), jnp.asarray(joined[:, -1])


def groups(
    n: int, d: int, *, size: int = 2, stride: int = 1, dtype: DTypeLike = float
) -> tuple[Array, Array]:
    """Indicators of d disjoint groups of rows, with b the indicator of one more. So x* = 0.

    A Hadamard transform sends aligned groups to equal or disjoint supports, which gives `srht`
    heavier tails than a Gaussian sketch has. Sizes and strides that are powers of two are hardest.

    Args:
        n: The number of rows. Those in no group are zero.
        d: The number of columns.
        size: The number of rows in a group.
        stride: The distance between the rows of a group. Groups interleave to fill the gaps.
        dtype: The floating type.

    Examples:
        >>> A, b = js.montecarlo.instances.groups(5, 1, stride=2)
        >>> A[:, 0].tolist(), b.tolist()
        ([1.0, 0.0, 1.0, 0.0, 0.0], [0.0, 1.0, 0.0, 1.0, 0.0])
    """
    d, size, stride = static_int("d", d), static_int("size", size), static_int("stride", stride)
    last = d // stride * stride * size + d % stride + (size - 1) * stride
    n, dtype = _checked(n, d, last + 1, dtype)
    group = np.arange(d + 1)[:, None]
    joined = np.zeros((n, d + 1), dtype)
    joined[group // stride * stride * size + group % stride + stride * np.arange(size), group] = 1
    return _split(joined)


def count_sketch_trap(
    n: int, d: int, *, alpha: int = 8, dtype: DTypeLike = float
) -> tuple[Array, Array]:
    """A = [I; 0] with a residual on `alpha` rows: Theorem 20 of Price et al.

    x* is 1/√d throughout and the residual has norm 1. When CountSketch sends a residual row and a
    row of I to the same bucket, one coefficient moves by 1/√alpha, however many rows it has.

    Args:
        n: The number of rows, at least d + alpha.
        d: The number of columns.
        alpha: The number of rows that share the residual.
        dtype: The floating type.

    Examples:
        >>> js.montecarlo.instances.count_sketch_trap(6, 4, alpha=1)[1].tolist()
        [0.5, 0.5, 0.5, 0.5, 1.0, 0.0]
    """
    d, alpha = static_int("d", d), static_int("alpha", alpha)
    n, dtype = _checked(n, d, d + alpha, dtype)
    joined = np.eye(n, d + 1, dtype=dtype)
    joined[:d, d], joined[d : d + alpha, d] = d**-0.5, alpha**-0.5
    return _split(joined)


def leverage_trap(
    d: int, *, alpha: int = 1, beta: int | None = None, dtype: DTypeLike = float
) -> tuple[Array, Array]:
    """Scaled identities whose residual lies on rows of low leverage: Theorem 23 of Price et al.

    A is I/√d above alpha·(d - 1) copies of I/√(alpha·d), so its columns are orthonormal and it has
    d + alpha·d·(d - 1) rows. (The paper prints I for the top block, but its proof uses I/√d.)
    b is 1/√d on the first d rows and 1/√beta on the next beta.

    Args:
        d: The number of columns, at least 2.
        alpha: How many times less leverage the lower rows have than the top ones.
        beta: The number of lower rows on which b is not zero, at most d. By default d/4.
        dtype: The floating type.

    Examples:
        >>> js.montecarlo.instances.leverage_trap(64)[0].shape
        (4096, 64)
    """
    d, alpha = static_int("d", d, minimum=2), static_int("alpha", alpha)
    beta = static_int("beta", max(d // 4, 1) if beta is None else beta, maximum=d)
    n, dtype = _checked(d + alpha * d * (d - 1), d, 1, dtype)
    rows, joined = np.arange(n), np.zeros((n, d + 1), dtype)
    joined[rows, rows % d] = np.where(rows < d, d, alpha * d) ** -0.5
    joined[:d, d], joined[d : d + beta, d] = d**-0.5, beta**-0.5
    return _split(joined)


def stacked_identities(n: int, d: int, *, dtype: DTypeLike = float) -> tuple[Array, Array]:
    """Copies of I, scaled to orthonormal columns: Theorem 5 of Dereziński.

    All leverages are equal, yet a sketch with k ≪ d non-zeros a row has rows far from Gaussian.
    The theorem needs no b. Here it is a unit vector that alternates in sign from copy to copy.

    Args:
        n: The number of rows, at least 2d. Those after the last whole copy are zero.
        d: The number of columns.
        dtype: The floating type.

    Examples:
        >>> js.montecarlo.instances.stacked_identities(8, 2)[0][:3].tolist()
        [[0.5, 0.0], [0.0, 0.5], [0.5, 0.0]]
    """
    d = static_int("d", d)
    n, dtype = _checked(n, d, 2 * d, dtype)
    rows, joined = np.arange(n // d * d), np.zeros((n, d + 1), dtype)
    joined[rows, rows % d] = (n // d) ** -0.5
    joined[rows, d] = (1 - 2 * (rows // d % 2)) / math.sqrt(rows.size)
    return _split(joined)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _haar(key: Array, shape: tuple[int, int], dtype: np.dtype) -> Array:
    """Uniformly random orthonormal columns."""
    Q, R = lapack.qr(jax.random.normal(key, shape, dtype))
    return jnp.where(jnp.diag(R)[None, :] < 0, -Q, Q)


def random_orthonormal(
    key: Array, n: int, d: int, *, dtype: DTypeLike = float
) -> tuple[Array, Array]:
    """[A b] with uniformly random orthonormal columns: Theorem 14 of Price et al.

    x* = 0, and the residual and A† have norm 1. No oblivious sketch with m ≪ n does better on it
    than a Gaussian one, so all need about d/eps² rows for ‖x - x*‖ ≤ eps.

    Args:
        key: A PRNG key.
        n: The number of rows, more than d.
        d: The number of columns.
        dtype: The floating type.

    Examples:
        >>> A, b = js.montecarlo.instances.random_orthonormal(jax.random.key(0), 100, 3)
        >>> bool(jnp.allclose(A.T @ b, 0, atol=1e-5))
        True
    """
    key, d = as_key(key), static_int("d", d)
    n, dtype = _checked(n, d, d + 1, dtype)
    joined = _haar(key, (n, d + 1), dtype)
    return joined[:, :d], joined[:, d]


def heavy_tailed(
    key: Array, n: int, d: int, *, dof: int = 1, dtype: DTypeLike = float
) -> tuple[Array, Array]:
    """Rows from a multivariate t law, so that a few hold most of the leverage and the residual.

    Each row of [A noise] is a normal vector times its own heavy-tailed factor, and b is the sum
    of A's columns and the noise.

    Args:
        key: A PRNG key.
        n: The number of rows, more than d.
        d: The number of columns.
        dof: The degrees of freedom. At 1 the entries are Cauchy.
        dtype: The floating type.

    Examples:
        >>> A, b = js.montecarlo.instances.heavy_tailed(jax.random.key(0), 100, 3)
        >>> A.shape, b.shape
        ((100, 3), (100,))
    """
    key, d, dof = as_key(key), static_int("d", d), static_int("dof", dof)
    n, dtype = _checked(n, d + dof, d + 1, dtype)
    return _heavy_tailed(key, n, d, dof, dtype)


@functools.partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _heavy_tailed(key: Array, n: int, d: int, dof: int, dtype: np.dtype) -> tuple[Array, Array]:
    normal = jax.random.normal(key, (n, d + 1 + dof), dtype)
    mean_square = jnp.mean(normal[:, d + 1 :] ** 2, axis=1, keepdims=True)
    joined = normal[:, : d + 1] * jax.lax.rsqrt(mean_square)
    return joined[:, :d], jnp.sum(joined, axis=1)


def conditioned(
    key: Array,
    n: int,
    d: int,
    *,
    condition: float = 1.0,
    coherence: float = 1.0,
    residual: float = 1.0,
    dtype: DTypeLike = float,
) -> tuple[Array, Array]:
    """A problem with exactly the given condition number, coherence and residual norm.

    The singular values fall geometrically from 1, and x* is a random unit vector.

    Args:
        key: A PRNG key.
        n: The number of rows, more than 2d.
        d: The number of columns.
        condition: The ratio of the largest singular value to the smallest.
        coherence: The largest leverage over the mean one, as `embedding_rows` takes it: from 1 to
            n/d. The first d rows have that leverage, and the others share the rest equally.
        residual: ‖Ax* - b‖.
        dtype: The floating type.

    Examples:
        >>> A, b = js.montecarlo.instances.conditioned(jax.random.key(0), 100, 3, condition=50)
        >>> round(float(np.linalg.cond(A)))
        50
    """
    key, d = as_key(key), static_int("d", d)
    n, dtype = _checked(n, d, 2 * d + 1, dtype)
    # The phases of `_flat_basis` are products in 32 bits.
    static_int("n", n, maximum=2**32 // max(d // 2, 1))
    limits = {
        "condition": (condition, 1.0, math.inf if d > 1 else 1.0),
        "coherence": (coherence, 1.0, n / d),
        "residual": (residual, 0.0, math.inf),
    }
    for name, (value, low, high) in limits.items():
        if not low <= static_float(name, value, above=-math.inf) <= high:
            raise ValueError(
                f"For n={n} and d={d}, {name} must be from {low:g} to {high:g}, got {value}."
            )
    spectrum = np.geomspace(1, 1 / condition, d).astype(dtype)
    leverage = min(float(coherence) * d / n, 1.0)
    return _conditioned(key, n, spectrum, leverage, float(residual))


def _flat_basis(n: int, d: int, dtype: np.dtype) -> Array:
    """Orthonormal columns whose rows have equal norms: sines, cosines and perhaps a constant."""
    steps = jnp.outer(jnp.arange(n, dtype=jnp.uint32), jnp.arange(1, d // 2 + 1, dtype=jnp.uint32))
    angles = (steps % n).astype(dtype) * (2 * math.pi / n)
    waves = [jnp.cos(angles), jnp.sin(angles), jnp.full((n, d % 2), 0.5**0.5, dtype)]
    return jnp.concatenate(waves, axis=1) * math.sqrt(2 / n)


@functools.partial(jax.jit, static_argnums=1)
def _conditioned(
    key: Array, n: int, spectrum: Array, leverage: float, residual: float
) -> tuple[Array, Array]:
    d, dtype = len(spectrum), spectrum.dtype
    rotation_key, noise_key = jax.random.split(key)
    top, rest = jnp.eye(d, dtype=dtype), _flat_basis(n - d, d, dtype)
    U = jnp.concatenate([top * leverage**0.5, rest * (1 - leverage) ** 0.5])
    draws = jax.random.normal(noise_key, (2 * n + d,), dtype)
    signs, noise, x = draws[:n], draws[n : 2 * n], draws[2 * n :]
    U = jnp.where(signs[:, None] < 0, -U, U)
    A = dot(U * spectrum[None, :], _haar(rotation_key, (d, d), dtype))
    noise = noise - dot(U, dot(noise, U))
    return A, dot(A, x / jnp.linalg.norm(x)) + noise * (residual / jnp.linalg.norm(noise))

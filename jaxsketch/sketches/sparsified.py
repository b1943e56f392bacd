"""The p-sparsified sketch of Dereziński (2023), and its two cases with uniform probabilities."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.checks import MAX_ROWS, require_memory, static_int
from jaxsketch._core.dtypes import working_dtype
from jaxsketch._core.inputs import as_row_values
from jaxsketch._core.pytree import static
from jaxsketch.kernels import counter, sampling, seeding
from jaxsketch.kernels.sharding import with_automatic_axes
from jaxsketch.kernels.sparse_rows import SparseRowsKernel, apply_to_sparse
from jaxsketch.operators.sparse import Sparse
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.columnwise import KernelSketch
from jaxsketch.sketches.family import family_arguments, shape_of
from jaxsketch.sketches.rules import RowRules, SamplingRules

# Stands for d in the default number of non-zeros when `data` is only a row count.
_ASSUMED_COLUMNS = 32
_BLIND = "it reads only some rows, and can miss the few that decide a coefficient"


class SparseRows(KernelSketch):
    """What the sparse-row families return.

    Row i holds `values[t, i]` in column `indices[t, i]` for each t, and repeated entries add up.
    """

    indices: Array
    values: Array
    rules: SamplingRules = static()

    def __repr__(self) -> str:
        options = f"family={self.rules.name!r}, nonzeros={self.rules.nonzeros}"
        return f"SparseRows(shape={self.shape}, {options})"

    def _kernel(self) -> SparseRowsKernel:
        return SparseRowsKernel(self.shape[0])

    def _rules(self) -> RowRules:
        return self.rules

    def _apply_sparse(self, x: Sparse, scale: Array | None, start: Array | None) -> Array:
        start = counter.words(0) if start is None else start
        values = jax.lax.stop_gradient(self.values)
        return apply_to_sparse(x._scale_rows(scale)._as_given(), start, self.indices, values)


def entry_words(seed: Array, t: Array, m: int) -> Array:
    """The random words of entry t of each of m rows."""
    return counter.fused_words(seed, counter.add(jnp.stack([0 * t, t]), jnp.arange(m)))


def check_entries(m: int, nonzeros: int) -> int:
    """`nonzeros`, if that many entries a row fit in memory."""
    what = f"A sketch of {m:,} rows with {nonzeros:,} entries each"
    require_memory(what, 12 * m * nonzeros, "Lower m or nonzeros.")
    return nonzeros


def default_nonzeros(nonzeros: Any, m: int, data: Any) -> int:
    """`nonzeros`, or else d: but m rows embed no more than m dimensions."""
    if nonzeros is not None:
        return static_int("nonzeros", nonzeros)
    shape = shape_of(data)
    return max(min(math.prod(shape[1:]) if shape else _ASSUMED_COLUMNS, m), 1)


@functools.partial(jax.jit, static_argnames=("shape", "rules", "signed"))
@with_automatic_axes
def draw_rows(
    key: Array,
    shape: tuple[int, int],
    weights: Array | None,
    rules: SamplingRules,
    *,
    signed: bool = True,
) -> SparseRows:
    """Draws columns in proportion to `weights`, or uniformly. Invalid weights give NaN values."""
    (m, n), nonzeros = shape, check_entries(shape[0], rules.nonzeros)
    seed, dtype = seeding.seeds(key, "sparse rows")[0], jnp.result_type(float)
    if n == 0:
        weights = None
    if weights is not None:
        weights = jax.lax.stop_gradient(weights).astype(working_dtype(weights.dtype))
        valid = jnp.all(jnp.isfinite(weights) & (weights >= 0)) & jnp.any(weights > 0)
        weights = sampling.normalize(weights)
        table = sampling.tabulate(weights, m * nonzeros)
        total = jnp.where(valid, jnp.sum(weights.astype(dtype)), jnp.nan)

    def draw_entry(t: Array) -> tuple[Array, Array]:
        words = entry_words(seed, t, m)
        signs = counter.sign_of(words[:, 0], dtype) if signed else jnp.ones(m, dtype)
        if weights is None:
            return sampling.uniform_indices(words, n), signs * math.sqrt(n / (m * nonzeros))
        indices = sampling.weighted_indices(words, table)
        return indices, signs * jnp.sqrt(
            total / float(m * nonzeros) / weights[indices].astype(dtype)
        )

    indices, values = jax.lax.map(draw_entry, jnp.arange(nonzeros, dtype=jnp.uint32))
    return SparseRows(shape, indices, values, rules)


def sparsified(
    key: Array, m: int, data: Any, /, *, probabilities: Any = None, nonzeros: int | None = None
) -> Sketch:
    """The p-sparsified sketch: each output adds a few rows of the operand, with random signs.

    Row i is drawn with probability pᵢ, with replacement, and scaled by 1/√(m · nonzeros · pᵢ). It
    costs O(m · nonzeros) a column. Sampling has 62 bits of resolution in any dtype, and a row with
    pᵢ = 0 is never drawn, so E[SᵀS] has a zero there. Derivatives hold the probabilities fixed.
    There is no ℓ∞ guarantee. It cannot be streamed. With A sharded by rows, it gathers only the
    probabilities.

    Args:
        key: A PRNG key.
        m: The number of rows.
        data: The matrix to be sketched, or its row count n.
        probabilities: Shape (n,), with any positive sum; uniform by default. If one is negative or
            not finite, or all are zero, the entries of the sketch are NaN.
        nonzeros: The number of terms in an output. By default min(d, m) for a matrix of d columns,
            and min(32, m) for a row count.

    Examples:
        >>> S = js.sparsified(jax.random.key(0), 50, 3, probabilities=[1, 0, 3], nonzeros=2)
        >>> jnp.any(S.todense() != 0, axis=0).tolist()
        [True, False, True]
    """
    key, shape = family_arguments(key, m, data, max_columns=MAX_ROWS)
    if probabilities is not None:
        probabilities = as_row_values("probabilities", probabilities, shape[1])
    nonzeros = default_nonzeros(nonzeros, shape[0], data)
    return draw_rows(key, shape, probabilities, SamplingRules("sparsified", True, _BLIND, nonzeros))


def less_uniform(key: Array, m: int, data: Any, /, *, nonzeros: int | None = None) -> Sketch:
    """`sparsified` with uniform probabilities: LESS without the cost of leverage scores.

    It costs O(m · nonzeros) a column, whatever n is. It is close to a Gaussian sketch if no row's
    leverage exceeds about nonzeros/n, and can lose the rank of other matrices. There is no ℓ∞
    guarantee.

    Args:
        key: A PRNG key.
        m: The number of rows.
        data: The matrix to be sketched, or its row count n.
        nonzeros: The number of terms in an output. By default min(d, m) for a matrix of d columns,
            and min(32, m) for a row count.

    Examples:
        >>> js.less_uniform(jax.random.key(0), 64, jnp.ones((1000, 5)))
        SparseRows(shape=(64, 1000), family='less_uniform', nonzeros=5)
    """
    key, shape = family_arguments(key, m, data, max_columns=MAX_ROWS)
    nonzeros = default_nonzeros(nonzeros, shape[0], data)
    return draw_rows(key, shape, None, SamplingRules("less_uniform", True, _BLIND, nonzeros))


def uniform_sampling(key: Array, m: int, data: Any, /) -> Sketch:
    """m rows of the operand, drawn uniformly with replacement and scaled by √(n/m).

    It costs O(m) a column, and is only as good as the rows are alike: see `coherence` in
    `embedding_rows`. There is no ℓ∞ guarantee.

    Args:
        key: A PRNG key.
        m: The number of rows.
        data: The matrix to be sketched, or its row count n.

    Examples:
        >>> (js.uniform_sampling(jax.random.key(0), 2, 8) @ jnp.ones(8)).tolist()
        [2.0, 2.0]
    """
    key, shape = family_arguments(key, m, data, max_columns=MAX_ROWS)
    return draw_rows(
        key, shape, None, SamplingRules("uniform_sampling", True, _BLIND), signed=False
    )

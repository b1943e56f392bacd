"""Tells a rank-deficient A from a sketch that lost a direction, without reading A again.

The in-memory solver multiplies A by a null vector of SA. A stream keeps a few Gaussian
combinations of its rows instead, independent of S: a null vector of those is one of A, up to
rounding. They cost as much as the sketch, so they stop once the rows so far have full rank. From
then on every deficiency is the sketch's fault.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import abs2, largest, rescale
from jaxsketch.kernels import lapack, seeding
from jaxsketch.kernels.sharding import vary_alike
from jaxsketch.linalg.factorization import Factorization, column_scale
from jaxsketch.operators.base import Operator
from jaxsketch.operators.dense import Dense
from jaxsketch.sketches.family import MAX_COLUMNS
from jaxsketch.sketches.gaussian import Gaussian
from jaxsketch.solvers import rank

# Part of the saved format.
WITNESS_ROWS = 4
# Full rank is certain if, with unit columns, no singular value is below this many epsilons.
_CERTAIN = 1000


def witnesses(key: Array, A: Operator, scale: Array | None, start: Array, SA: Array) -> Array:
    """The combinations of one block, whose sketch is SA, of shape (WITNESS_ROWS, d).

    Rows are brought to one size first, so that large ones cannot hide small ones.
    """
    columns, eps = largest(SA), jnp.finfo(SA.dtype).eps
    ratios = jnp.where(columns > 0, jnp.minimum(jnp.max(columns) / columns, eps**-2), 1)
    sizes = A._row_sizes(ratios)
    counted = sizes > 0 if scale is None else (sizes > 0) & (scale > 0)
    G = Gaussian((WITNESS_ROWS, MAX_COLUMNS), seeding.seeds(key, "stream witnesses"))
    return A._sketched(G, jnp.where(counted, 1 / sizes, 0), start)


@jax.jit
def has_full_rank(known: Array, SA: Array) -> Array:
    """Whether full column rank is known, or the sketch's first rows show it beyond doubt."""
    d = SA.shape[1]

    def test() -> Array:
        top = jax.lax.stop_gradient(SA[: 4 * d + 16])
        R = lapack.qr(rescale(top, 1 / column_scale(top)), mode="r")
        unit = rescale(R, jax.lax.rsqrt(jnp.sum(abs2(R), axis=0)))
        inverse = lapack.solve_triangular(unit, jnp.eye(d, dtype=R.dtype))
        return jnp.sum(abs2(inverse)) < (_CERTAIN * jnp.finfo(R.dtype).eps) ** -2

    return jax.lax.cond(known, lambda: vary_alike(jnp.array(True), SA), test)


def lost_rank(factor: Factorization, combinations: Array, full_rank: Array) -> Array:
    """Whether the null space that `factor` found is not one of the streamed matrix."""
    # A combination that is small by chance is mostly rounding error, so only the larger half count.
    sizes = Dense(combinations)._row_sizes(1 / column_scale(combinations))
    counted = (sizes >= jnp.sort(sizes)[WITNESS_ROWS // 2]).astype(sizes.dtype)
    deficient = factor.rank < combinations.shape[1]
    return deficient & (full_rank | rank.lost_rank(factor, Dense(combinations), counted))

"""Tells a rank-deficient A from a sketch that lost a direction, without reading A again.

The in-memory solver multiplies A by a null vector of SA. A stream keeps a few Gaussian
combinations of its rows instead, independent of S: a null vector of those is one of A, up to
rounding. They cost as much as the sketch, so they stop once the rows so far have full rank. From
then on every deficiency is the sketch's fault.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jaxsketch._core.arithmetic import abs2, largest, nonzero, rescale, squared_norms
from jaxsketch._core.arrays import Array, namespace
from jaxsketch._core.checks import as_key
from jaxsketch.kernels import lapack, normal, seeding
from jaxsketch.kernels.sharding import vary_alike
from jaxsketch.linalg.cholesky_qr import factorize_unscaled_gram, gram_suffices
from jaxsketch.linalg.factorization import Factorization, column_scale
from jaxsketch.operators.base import Operator
from jaxsketch.operators.dense import Dense
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.family import MAX_COLUMNS
from jaxsketch.sketches.gaussian import Gaussian
from jaxsketch.solvers import rank
from jaxsketch.streaming.sums import SPLIT_NOISE

# Part of the saved format.
WITNESS_ROWS = 4
# Full rank is certain if, with unit columns, no singular value is below this many epsilons.
_CERTAIN = 1000


def witness_sketch(key: Array) -> Sketch:
    """What combines the rows, for a stream's key in its bare form."""
    return Gaussian((WITNESS_ROWS, MAX_COLUMNS), seeding.seeds(as_key(key), "stream witnesses"))


def witnesses(G: Sketch, A: Operator, scale: Array | None, start: Array, SA: Array) -> Array:
    """The combinations of one block, whose sketch is SA, of shape (WITNESS_ROWS, d).

    Rows are brought to one size first, so that large ones cannot hide small ones.
    """
    xp, columns, eps = namespace(SA), largest(SA), float(np.finfo(SA.dtype).eps)
    ratios = xp.where(columns > 0, xp.minimum(columns.max() / nonzero(columns), eps**-2), 1)
    sizes = A._row_sizes(ratios)
    counted = sizes > 0 if scale is None else (sizes > 0) & (scale > 0)
    return A._sketched(G, xp.where(counted, 1 / nonzero(sizes), 0), start)


def telling_rows(d: int) -> slice:
    """The rows of a sketch that suffice to show its rank."""
    return slice(4 * d + 16)


def shows_full_rank(top: Array, *, split: bool = False) -> Array:
    """Whether some rows of a sketch have full rank beyond doubt. `split` ones have 48 bits."""
    xp, floor = namespace(top), _CERTAIN * (SPLIT_NOISE if split else np.finfo(top.dtype).eps)
    if xp is np:  # After a QR, LAPACK's threads would spin while the next piece is sketched.
        factor = factorize_unscaled_gram(normal.gram(top, None), None)
        if gram_suffices(factor, len(top), top.dtype) and factor.condition * floor < 1:
            return np.True_
    R = lapack.qr(rescale(top, 1 / column_scale(top)), mode="r")
    unit, identity = rescale(R, nonzero(squared_norms(R)) ** -0.5), xp.eye(len(R), dtype=R.dtype)
    regular = (abs(unit.diagonal()) > floor).all()
    inverse = lapack.solve_triangular(xp.where(regular, unit, identity), identity)
    return regular & (abs2(inverse).sum() < float(floor) ** -2)


@jax.jit
def has_full_rank(known: Array, SA: Array, share: Array) -> Array:
    """Whether full column rank is known, or the sketch with another share in it shows that."""
    rows = telling_rows(SA.shape[1])
    top = jax.lax.stop_gradient(SA[rows] + share[rows])
    return jax.lax.cond(
        known, lambda: vary_alike(jnp.array(True), top), lambda: shows_full_rank(top)
    )


def lost_rank(factor: Factorization, combinations: Array, full_rank: Array) -> Array:
    """Whether the null space that `factor` found is not one of the streamed matrix."""
    # A combination that is small by chance is mostly rounding error, so only the larger half count.
    sizes = Dense(combinations)._row_sizes(1 / column_scale(combinations))
    counted = (sizes >= namespace(sizes).sort(sizes)[WITNESS_ROWS // 2]).astype(sizes.dtype)
    deficient = factor.rank < combinations.shape[1]
    return deficient & (full_rank | rank.lost_rank(factor, Dense(combinations), counted))

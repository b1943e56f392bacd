"""CountSketch and the sparse sign sketch: a few random signs in each column."""

import dataclasses
import math
from typing import Any

import jax.numpy as jnp
import scipy.special
from jax import Array

from jaxsketch._core.checks import static_int
from jaxsketch._core.pytree import static
from jaxsketch.kernels import columns, counter, seeding
from jaxsketch.kernels.sparse_sign import SparseOperandKernel, SparseSignKernel
from jaxsketch.operators.base import Operator
from jaxsketch.operators.sparse import Sparse, as_unchecked_sparse
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.columnwise import ColumnwiseSketch
from jaxsketch.sketches.family import family_arguments
from jaxsketch.sketches.rules import CalibratedRules, RowRules

# The share of the distortion that collisions among a few columns may take. Simulation checks it.
_COLLISION_SHARE = 0.75


@dataclasses.dataclass(frozen=True)
class SparseSignRules(RowRules):
    """Rules for `nonzeros` signs a column."""

    oblivious: bool = True
    weakness: str = (
        "when a row that decides one coefficient lands on a row with a large residual, that "
        "coefficient takes the whole error (Price, Song and Woodruff 2017, Theorem 20)"
    )
    nonzeros: int = 1

    def embedding_rows(self, d: int, eps: float, delta: float) -> int:
        s, tolerance = self.nonzeros, 2 * eps - eps**2
        # Markov's inequality for E‖UᵀSᵀSU - I‖_F² ≤ (d² + d)/m, for any number of signs.
        proved = math.ceil((d * d + d) / (delta * tolerance**2))
        collisions = _COLLISION_SHARE * tolerance * s
        if collisions <= 1:
            return proved
        # On U = [I; 0], two columns that share t rows distort by t/s, and one that shares a row
        # with each of t² others does too. Both counts are about Poisson, with means ∝ s²/m.
        pair = scipy.special.gammaincinv(math.ceil(collisions), delta / (2 * d * d))
        star = scipy.special.gammaincinv(math.ceil(collisions**2), delta / (4 * d)) / d
        dense = CalibratedRules(self.name).embedding_rows(d, eps, delta)
        return min(proved, max(dense, math.ceil(s * s / min(pair, star))))

    def stage_rows(self, d: int, eps: float, delta: float, targets: int) -> int:
        # Chebyshev's inequality for each coefficient, whose variance is about ‖r*‖² ‖A†‖² / m.
        return math.ceil(d * d * targets / (delta * eps**2)) + self.embedding_rows(d, 0.5, delta)


class SparseSign(ColumnwiseSketch):
    """What `count_sketch` and `sparse_sign` return."""

    nonzeros: int = static()

    def _kernel(self) -> SparseSignKernel:
        return SparseSignKernel(self.shape[0], self.nonzeros)

    def _rules(self) -> RowRules:
        name = "count_sketch" if self.nonzeros == 1 else "sparse_sign"
        return SparseSignRules(name, nonzeros=self.nonzeros)

    def _as_operand(self, value: Any, scale: Any) -> Operator:
        # NaN in the padding would reach the derivative of a scale.
        return (scale is None and as_unchecked_sparse(value)) or super()._as_operand(value, scale)

    def _apply_sparse(self, x: Sparse, scale: Array | None, start: Array | None) -> Array:
        x, origin = x._scale_rows(scale), counter.words(0)
        kernel = SparseOperandKernel(self._kernel(), (x.shape[0], x.shape[1]))
        state = self.seeds, x.indices.astype(jnp.int32), origin if start is None else start
        flat = columns.apply(kernel, state, x.values[:, None], None, origin)
        return flat.reshape(self.shape[0], x.shape[1])


def count_sketch(key: Array, m: int, data: Any, /) -> Sketch:
    """CountSketch: each row of the operand is added, with a random sign, to one random output.

    It is the cheapest sketch that reads everything: one addition for each entry, or for each
    non-zero of a sparse operand. But two important rows can collide, so a subspace embedding needs
    of the order of d² rows, and there is no ℓ∞ guarantee. `sparse_sign` is the safer choice.

    Args:
        key: A PRNG key.
        m: The number of rows.
        data: The matrix to be sketched, or its row count n.

    Examples:
        >>> jnp.abs(js.count_sketch(jax.random.key(0), 10, 4).todense()).sum(axis=0).tolist()
        [1.0, 1.0, 1.0, 1.0]
    """
    return sparse_sign(key, m, data, nonzeros=1)


def sparse_sign(key: Array, m: int, data: Any, /, *, nonzeros: int = 8) -> Sketch:
    """A sketch whose columns each have entries ±1/√nonzeros in `nonzeros` distinct random rows.

    It costs `nonzeros` additions for each entry of the operand, or for each non-zero of a sparse
    one. With 8 it embeds a subspace almost as well as a Gaussian sketch, which makes it the
    family for preconditioners. It has no ℓ∞ guarantee.

    Args:
        key: A PRNG key.
        m: The number of rows.
        data: The matrix to be sketched, or its row count n.
        nonzeros: The number of entries in a column. If m is smaller, all m rows have one.

    Examples:
        >>> S = js.sparse_sign(jax.random.key(0), 100, 3, nonzeros=4)
        >>> jnp.count_nonzero(S.todense(), axis=0).tolist()
        [4, 4, 4]
    """
    key, shape = family_arguments(key, m, data)
    nonzeros = min(static_int("nonzeros", nonzeros), shape[0])
    return SparseSign(shape, seeding.seeds(key, "sparse sign"), nonzeros)

"""Block Krylov iteration with thick restarts, for leading eigenpairs and singular triplets.

It keeps orthonormal bases U and V with A V in the span of U, and the products Aᴴ U. For a
Hermitian matrix U is V. When the bases are full, the projection Uᴴ A V gives the best pairs in
them, the products give their true residuals, and the better half of the pairs starts a new cycle.
Vectors are stored as rows. Nothing here has derivatives.
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxsketch._core.arithmetic import (
    adjoint,
    binary_scale,
    conj,
    largest,
    nonzero,
    norm,
    rescale,
    scale_rows,
    squared_norms,
)
from jaxsketch._core.arrays import Array, namespace
from jaxsketch._core.checks import static_float
from jaxsketch.kernels import lapack
from jaxsketch.kernels.buffers import filled, set_rows
from jaxsketch.kernels.control import while_loop
from jaxsketch.kernels.products import multiply
from jaxsketch.linalg.orthonormal import orthonormalized
from jaxsketch.linalg.rounding import epsilon, rounding_error
from jaxsketch.linalg.symmetry import hermitian_part, is_unsymmetric
from jaxsketch.operators.base import Operator
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.family import Family, draw

# Small blocks need the fewest products. An array is read, and a kernel evaluated, once for a whole
# block, so theirs are larger.
_BLOCK = 4
_DENSE_BLOCK = 8
_MOST_CYCLES = 300
# Rounding errors may keep a residual at up to this many epsilons of the largest value.
NOISE = 256
# A block is orthonormalised at least twice, so the first time need not be accurate.
_ROUGH_INFLATION = 1000
_MOST_PASSES = 5


@dataclasses.dataclass(frozen=True)
class Request:
    """What is wanted, and the sizes that follow from it.

    Attributes:
        rank: The number of pairs.
        tol: The residual of each, relative to its value.
        hermitian: Whether they are eigenpairs.
        precision: The type in which the user gets them.
        block: The number of vectors in one product.
    """

    rank: int
    tol: float
    hermitian: bool
    precision: np.dtype
    block: int

    @property
    def kept(self) -> int:
        """The size of the bases after a restart."""
        return self._in_blocks(self.rank + max(self.rank // 2, 4))

    @property
    def room(self) -> int:
        """The size of the bases when they are full."""
        return self.kept + self._in_blocks(max(self.rank, 4 * self.block, 16))

    def _in_blocks(self, count: int) -> int:
        return -(-count // self.block) * self.block

    def is_direct(self, A: Operator) -> bool:
        """Whether the bases would fill so much of the space that A is better formed."""
        return 2 * self.room > min(A.shape)

    def goal(self, values: Array) -> Array:
        """The residuals at which to stop."""
        sizes = abs(values[: self.rank])
        return namespace(sizes).maximum(self.tol * sizes, rounding_error(sizes.dtype) * sizes[0])


def make_request(A: Operator, rank: int, tol: Any, *, hermitian: bool) -> Request:
    """Checks `tol`, for which `None` stands for half the digits."""
    precision = np.dtype(jax.dtypes.canonicalize_dtype(A.dtype))
    tol = epsilon(precision) ** 0.5 if tol is None else static_float("tol", tol, below=1.0)
    block = min(_DENSE_BLOCK if A._has_cheap_entries else _BLOCK, rank)
    return Request(rank, tol, hermitian, precision, block)


def start_sketch(family: Family | None, key: Array, A: Operator, request: Request) -> Sketch | None:
    """A sketch of A whose rows start the iteration, if the user has named a family."""
    return None if family is None or request.is_direct(A) else draw(family, key, request.block, A)


class Pairs(NamedTuple):
    """Approximate singular triplets, or eigenpairs with U = V, largest first.

    Attributes:
        U: Shape (k, n).
        values: Shape (k,).
        V: Shape (k, d).
        residuals: The norms of Aᴴ u - value v.
        unsymmetric: Whether A should be Hermitian and is not.
    """

    U: Array
    values: Array
    V: Array
    residuals: Array
    unsymmetric: Array


class _Bases(NamedTuple):
    """Zero from row `count` on. `following` is the next block of V, and U is `None` if it is V."""

    U: Array | None
    V: Array
    images: Array
    following: Array
    count: Array


def iterate(A: Operator, start: Array, noise: Array, request: Request) -> Pairs:
    """The leading pairs of a tall or square A.

    Args:
        A: Shape (n, d).
        start: The first block, of shape (block, d).
        noise: Random rows of shape (block, n), to go on with where a Krylov space ends.
        request: What is wanted.
    """
    xp, rank, inputs = A._xp, request.rank, (A, start, noise)

    def cycle(carry: tuple[_Bases, Pairs, Array, Array]) -> tuple[_Bases, Pairs, Array, Array]:
        bases, before, cycles, _ = carry

        def extend(bases: _Bases) -> _Bases:
            # A shifted copy of the noise is as good as a new one.
            shifted = xp.roll(noise, 1 + cycles * request.room + bases.count, axis=1)
            return _extended(A, bases, shifted)

        bases = while_loop(lambda bases: bases.count < request.room, extend, bases, inputs)
        bases, pairs = _restarted(bases, request)
        return bases, pairs, cycles + 1, _is_finished(before, pairs, request)

    bases = _empty(A, start, noise, request)
    unknown = xp.full(rank, np.inf, abs(start).dtype)
    pairs = Pairs(None, unknown, None, unknown, xp.zeros((), bool))
    carry = bases, pairs, xp.zeros((), np.int32), xp.zeros((), bool)
    bases, pairs, _, _ = while_loop(lambda c: ~c[3] & (c[2] < _MOST_CYCLES), cycle, carry, inputs)
    return pairs._replace(U=(bases.V if bases.U is None else bases.U)[:rank], V=bases.V[:rank])


def _empty(A: Operator, start: Array, noise: Array, request: Request) -> _Bases:
    xp, (n, d) = A._xp, A.shape
    V, images = (xp.zeros((request.room, d), A.dtype) for _ in range(2))
    U = None if request.hermitian else xp.zeros((request.room, n), A.dtype)
    return _Bases(U, V, images, orthonormalized(start.T).T, xp.zeros((), np.int32))


def _extended(A: Operator, bases: _Bases, noise: Array) -> _Bases:
    U, V, images, block, count = bases
    V, image = set_rows(V, count, block), A.T._left_multiply(block)
    if U is not None:
        left = _next_block(filled(U, count), image, noise)
        U, image = set_rows(U, count, left), A._multiply_adjoint(left.T).T
    following = _next_block(filled(V, count + len(block)), image, noise[:, : V.shape[1]])
    return _Bases(U, V, set_rows(images, count, image), following, count + len(block))


def _next_block(basis: Array, rows: Array, noise: Array) -> Array:
    """Orthonormal rows that are orthogonal to the basis, and with it span `rows`.

    Noise of the size of rounding errors supplies new directions if `rows` has too few.
    """
    xp, level = namespace(rows), epsilon(rows.dtype) / rows.shape[1] ** 0.5

    def purify(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rows, passes, _ = carry
        shares = conj(multiply(conj(rows), basis.T))
        rows = rows - multiply(shares, basis) + xp.where(passes == 0, level * noise, 0)
        clean = (passes > 0) & ~(squared_norms(shares, None) > 0.25)
        return orthonormalized(rows.T, _ROUGH_INFLATION).T, passes + 1, clean

    start = scale_rows(rows, 1 / nonzero(norm(rows, 1))), xp.zeros((), np.int32), xp.zeros((), bool)
    return while_loop(lambda c: ~c[2] & (c[1] < _MOST_PASSES), purify, start, (basis, noise))[0]


def _restarted(bases: _Bases, request: Request) -> tuple[_Bases, Pairs]:
    """Bases of the best pairs in the full ones, and the values and residuals of the wanted ones."""
    xp, rank, kept = namespace(bases.V), request.rank, request.kept
    left, values, right, unsymmetric = decompose(multiply(conj(bases.images), bases.V.T), request)

    def rotated(rows: Array, rotation: Array) -> Array:
        return xp.pad(multiply(rotation[:, :kept].T, rows), ((0, len(rows) - kept), (0, 0)))

    U = None if bases.U is None else rotated(bases.U, left)
    V, images = rotated(bases.V, right), rotated(bases.images, left)
    residuals = norm(images[:rank] - scale_rows(V[:rank], values[:rank]), 1)
    restarted = _Bases(U, V, images, bases.following, xp.full_like(bases.count, kept))
    return restarted, Pairs(None, values[:rank], None, residuals, unsymmetric)


def decompose(B: Array, request: Request) -> tuple[Array, Array, Array, Array]:
    """B = left diag(values) rightᴴ by descending size, and whether B fails to be Hermitian."""
    xp, scale = namespace(B), binary_scale(largest(B, None))
    B = rescale(B, 1 / scale)
    if not request.hermitian:
        left, values, right = lapack.svd(B)
        return left, values * scale, adjoint(right), xp.zeros_like(scale, bool)
    values, vectors = lapack.eigh(hermitian_part(B))
    order = xp.argsort(-abs(values))
    vectors = vectors[:, order]
    return vectors, values[order] * scale, vectors, is_unsymmetric(B, largest(values))


def _is_finished(before: Pairs, pairs: Pairs, request: Request) -> Array:
    """Whether the goal is met, or rounding errors or a fault of A's keep it out of reach."""
    xp, goal = namespace(pairs.values), request.goal(pairs.values)
    short = pairs.residuals > goal
    noise = NOISE * epsilon(goal.dtype) * abs(pairs.values[0])
    worst, earlier = (xp.where(short, x.residuals, 0).max() for x in (pairs, before))
    return ~short.any() | ((worst <= noise) & (worst > 0.9 * earlier)) | pairs.unsymmetric

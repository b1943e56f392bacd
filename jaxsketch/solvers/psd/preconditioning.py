"""Looks at a positive semidefinite matrix, and builds as much of a preconditioner as pays."""

import math
from typing import NamedTuple

import numpy as np

from jaxsketch._core.arithmetic import binary_scale, largest, nonzero, rescale, squared_norms
from jaxsketch._core.arrays import Array
from jaxsketch._core.status import Faults, Status
from jaxsketch.kernels import seeding
from jaxsketch.kernels.control import unless
from jaxsketch.kernels.long_sums import adjoint_product
from jaxsketch.linalg.symmetry import is_unsymmetric
from jaxsketch.operators.base import Operator
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.probes import adjoint_of, probes
from jaxsketch.solvers.psd.approximation import Factor, principal_axes
from jaxsketch.solvers.psd.nystrom import GROWTH, growing_factor, sketched_factor
from jaxsketch.solvers.psd.pivoted_cholesky import pivoted_factor

_PROBES = 4
# If the root mean square of the eigenvalues is within this factor of their mean, no few of them
# stand out, and a preconditioner of low rank cannot help.
_EVEN = 1.5
# A factor of rank k costs about 5 n k² operations. At this many times √n, that is a few products
# with a kernel matrix.
_RANK_PER_ROOT = 8
_MOST_ENTRIES = 2**26
# Where each column costs a product, as an iteration does, the factor stops sooner: at this rank,
# or at a trace error of this many shifts instead of one.
_MOST_PRODUCTS = 512
_SHIFTS_LEFT = 16


class Survey(NamedTuple):
    """What one product with a few random vectors shows.

    Attributes:
        size: The root mean square of the eigenvalues of A.
        even: Whether those of A + shift I are of similar sizes, but for small ones.
        faults: Whether A is not finite, or not Hermitian.
    """

    size: Array
    even: Array
    faults: Faults


def survey(words: Array, A: Operator, shift: Array) -> Survey:
    """Reads A once."""
    n = A.shape[0]
    vectors = probes(seeding.seeds(words, "survey")[0], (n, _PROBES), A.dtype)
    images = A._multiply(vectors)
    scale = binary_scale(largest(images, None))
    images = rescale(images, 1 / scale)
    core, length = adjoint_product(vectors, images), squared_norms(vectors, None)
    size, mean = (squared_norms(images, None) / length) ** 0.5, core.trace().real / nonzero(length)
    faults = {
        Status.NON_FINITE: ~(size < np.inf),
        Status.NOT_SYMMETRIC: is_unsymmetric(core, size * n**0.5),
    }
    return Survey(size * scale, size <= _EVEN * mean + shift / scale / n**0.5, faults)


def largest_rank(A: Operator, *, by_products: bool) -> int:
    """The rank at which an automatic preconditioner stops."""
    n = A.shape[0]
    rank = min(max(_RANK_PER_ROOT * math.isqrt(n), 4 * GROWTH), max(_MOST_ENTRIES // n, GROWTH))
    if by_products and n > 4 * GROWTH:
        return min(rank, _MOST_PRODUCTS) // GROWTH * GROWTH
    return min(rank, n)


def eigenpairs(
    words: Array, S: Sketch | None, A: Operator, shift: Array, rank: int | None, even: Array
) -> tuple[Array, Array]:
    """The eigenvalues and vectors of a preconditioner, with zeros for those that it left out.

    It is pivoted Cholesky if there is no sketch. Without a `rank` it takes what pays.
    """
    xp, n = A._xp, A.shape[0]
    most = largest_rank(A, by_products=S is not None) if rank is None else rank
    adaptive = rank is None and most < n

    def factor() -> Factor:
        if S is None:
            return pivoted_factor(words, A, most, shift if adaptive else 0 * shift)
        if adaptive:
            return growing_factor(adjoint_of(S, A), A, _SHIFTS_LEFT * shift)
        return sketched_factor(S, A)

    def build() -> tuple[Array, Array]:
        F, scale, _ = factor()
        values, vectors = principal_axes(F)
        return values * scale, vectors

    if most and not adaptive:
        return build()
    columns = 1 if xp is np else max(most, 1)
    nothing = xp.zeros(columns, shift.dtype), xp.zeros((n, columns), A.dtype)
    return unless(even, nothing, build, (words, S, A, shift)) if most else nothing

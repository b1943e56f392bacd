"""The eigenpairs of largest magnitude of a Hermitian matrix."""

import dataclasses
from collections.abc import Iterator
from typing import Any

from jaxsketch._core.arrays import Array
from jaxsketch._core.checks import as_key
from jaxsketch._core.pytree import pytree
from jaxsketch._core.status import HasStatus
from jaxsketch.kernels import seeding
from jaxsketch.kernels.sharding import with_automatic_axes
from jaxsketch.operators.base import Operator
from jaxsketch.operators.placement import program
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.family import Family
from jaxsketch.solvers.low_rank.arguments import as_rank, as_square_matrix
from jaxsketch.solvers.low_rank.krylov import Request, make_request, start_sketch
from jaxsketch.solvers.low_rank.leading_pairs import leading_pairs
from jaxsketch.solvers.solution import show_fields


@pytree
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Eigenpairs(HasStatus):
    """What `randomized_eigh` returns. It is a pytree, and unpacks as `eigenvalues, eigenvectors`.

    Attributes:
        eigenvalues: Shape (rank,), real, by descending magnitude.
        eigenvectors: Shape (n, rank), with orthonormal columns.
        residual_norm: ‖A v - λ v‖ for each pair. An eigenvalue of A lies that close to λ.
        status: A `Status`, as an integer array.
    """

    eigenvalues: Array
    eigenvectors: Array
    residual_norm: Array
    status: Array

    def __iter__(self) -> Iterator[Array]:
        return iter((self.eigenvalues, self.eigenvectors))

    def __getitem__(self, index: Any) -> Any:
        return tuple(self)[index]

    def __repr__(self) -> str:
        return show_fields(self)


def randomized_eigh(
    key: Array, A: Any, rank: int, *, tol: float | None = None, sketch: Family | None = None
) -> Eigenpairs:
    """The `rank` eigenvalues of largest magnitude of a Hermitian A, and their vectors.

    It runs block Krylov iteration from a few random vectors until every residual is small enough.
    That takes a few times `rank` products if the eigenvalues are well apart, and memory for about
    5 `rank` vectors. A repeated eigenvalue is found as often as it occurs. A may be indefinite.

    Derivatives are those of the exact eigenpairs, and cost a linear solve if the vectors are used.
    Where kept values repeat, they are right for every function that does not depend on the choice
    of basis, such as V f(Λ) Vᴴ. To that end, and only under differentiation, such values are moved
    apart by a relative 4e-9 in float64 and 9e-5 in float32. If the last value equals one that was
    left out, its vector has no derivative, and gives NaN.

    Args:
        key: A PRNG key.
        A: The n × n matrix: dense, sparse or an operator; real or complex.
        rank: The number of pairs, at most n.
        tol: The largest ‖A v - λ v‖ / |λ| to accept, beyond the rounding errors of the largest
            value. By default 1e-8 in float64 and 3e-4 in float32, which gives separated values
            nearly all their digits.
        sketch: A family to draw the first block from. By default its entries are independent.

    Returns:
        `eigenvalues, eigenvectors`, as `Eigenpairs`. Check its `ok`.

    Examples:
        >>> weights = (-0.9) ** jnp.arange(300)
        >>> H = js.hessian_operator(lambda w: weights @ w**2 / 2, jnp.ones(300))
        >>> values, vectors = js.randomized_eigh(jax.random.key(0), H, 3)
        >>> (100 * values).round().tolist(), vectors.shape
        ([100.0, -90.0, 81.0], (300, 3))
    """
    key, A = as_key(key), as_square_matrix(A)
    request = make_request(A, as_rank(rank, A), tol, hermitian=True)
    return _decompose(seeding.key_words(key), start_sketch(sketch, key, A, request), A, request)


@program(3)
@with_automatic_axes
def _decompose(words: Array, S: Sketch | None, A: Operator, request: Request) -> Eigenpairs:
    return Eigenpairs(*leading_pairs(words, S, A, request)[1:])

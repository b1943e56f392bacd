"""Leading eigenpairs or singular triplets to a tolerance, with their status and derivatives."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxsketch._core.arithmetic import adjoint, dot, nan_unless, norm, rescale
from jaxsketch._core.arrays import Array, stop_gradient
from jaxsketch._core.status import Status, status_of
from jaxsketch.kernels import seeding
from jaxsketch.kernels.control import unless
from jaxsketch.linalg import definite_systems, perturbation
from jaxsketch.linalg.definite_systems import DefiniteSystem
from jaxsketch.linalg.derivatives import Perturbation, with_tangent
from jaxsketch.linalg.perturbation import inverse_values, is_resolved, project_out
from jaxsketch.linalg.rounding import rank_cutoff
from jaxsketch.operators.base import Operator
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.probes import adjoint_of, probes
from jaxsketch.solvers.low_rank import krylov
from jaxsketch.solvers.low_rank.krylov import Pairs, Request

# Values that are within this many tolerances of each other may be copies of one.
_CLUSTER = 10
_MOST_ITERATIONS = 2000


def leading_pairs(
    words: Array, S: Sketch | None, A: Operator, request: Request
) -> tuple[Array, Array, Array, Array, Array]:
    """U, the values, V, the residuals and the status for a tall or square A, with columns."""
    pairs = _find(words, stop_gradient(S), stop_gradient(A), request)
    top, info = abs(pairs.values[0]), np.finfo(request.precision)
    # Rounding the vectors for the user adds to their residuals.
    residuals = pairs.residuals + (0 if request.precision == A.dtype else float(info.eps) * top)
    rounding = min(request.tol, krylov.NOISE * float(info.eps)) * top
    finite = (top <= float(info.max)) & (residuals < np.inf).all()
    met = (residuals <= request.tol * abs(pairs.values) + rounding).all()
    status = status_of(
        {
            Status.NON_FINITE: ~finite,
            Status.NOT_SYMMETRIC: pairs.unsymmetric,
            Status.NOT_CONVERGED: ~met,
        }
    )
    rule = functools.partial(_eigenpair_rule if request.hermitian else _triplet_rule, request.tol)
    U, values, V = with_tangent(
        rule, (pairs.U.T, nan_unless(finite, pairs.values), pairs.V.T), (), A
    )
    return U, perturbation.separated_if_differentiated(values), V, residuals, status


def _find(words: Array, S: Sketch | None, A: Operator, request: Request) -> Pairs:
    if request.is_direct(A):
        return _directly(A, request)
    (n, d), block, seeds = A.shape, request.block, seeding.seeds(words, "krylov", "breakdown")
    start = probes(seeds[0], (block, d), A.dtype) if S is None else adjoint_of(S, A).T
    pairs = krylov.iterate(A, start, probes(seeds[1], (block, n), A.dtype), request)
    if block == request.rank:
        return pairs
    # A Krylov space holds no more copies of a value than its block has vectors.
    again = functools.partial(
        _find, words, None, A, dataclasses.replace(request, block=request.rank)
    )
    return unless(~_fills_a_block(pairs.values, request), pairs, again, (words, A))


def _fills_a_block(values: Array, request: Request) -> Array:
    """Whether as many values as a block has vectors are the same, as far as can be told."""
    reach = _CLUSTER * request.goal(values)
    copies = (abs(values[:, None] - values[None, :]) <= reach[:, None]).sum(axis=1)
    # More copies of the last value would change nothing.
    matters = is_resolved(values) & (abs(values) - abs(values[-1]) > reach / _CLUSTER)
    return (matters & (copies >= request.block)).any()


def _directly(A: Operator, request: Request) -> Pairs:
    matrix, rank = A._formed("A", "Lower the rank."), request.rank
    U, values, V, unsymmetric = krylov.decompose(matrix, request)
    U, values, V = U[:, :rank], values[:rank], V[:, :rank]
    residuals = norm(adjoint(dot(adjoint(U), matrix)) - rescale(V, values))
    return Pairs(U.T, values, V.T, residuals, unsymmetric)


def _eigenpair_rule(tol: float, pairs: Any, _: Any, change: Perturbation) -> Any:
    (_, values, V), A = pairs, change.inputs
    inverse = inverse_values(values)

    def outside(R: Array) -> Array:
        return _beyond(V, lambda X: rescale(A._multiply(X), inverse), rescale(R, inverse), tol)

    moved = change.of(lambda A: A._multiply(V))
    if A._is_dense:  # So that the gradient in an array is Hermitian too.
        moved = (moved + change.of(lambda A: A._multiply_adjoint(V))) / 2
    changed_values, changed_vectors = perturbation.eigenpair_tangents(values, V, moved, outside)
    return changed_vectors, changed_values, changed_vectors


def _triplet_rule(tol: float, triplets: Any, _: Any, change: Perturbation) -> Any:
    (U, s, V), A = triplets, change.inputs
    inverse = inverse_values(s)

    def forward(X: Array) -> Array:
        return rescale(A._multiply(X), inverse)

    def backward(Y: Array) -> Array:
        return rescale(A._multiply_adjoint(project_out(U, Y)), inverse)

    moved, moved_back = change.of(lambda A: (A._multiply(V), A._multiply_adjoint(U)))
    left, changed_values, right = perturbation.triplet_tangents(s, dot(adjoint(U), moved))
    moved, moved_back = rescale(moved, inverse), rescale(moved_back, inverse)
    beyond_V = _beyond(V, lambda X: backward(forward(X)), moved_back + backward(moved), tol)
    beyond_U = project_out(U, moved + forward(beyond_V))
    return dot(U, left) + beyond_U, changed_values, dot(V, right) + beyond_V


def _beyond(V: Array, multiply: Callable[[Array], Array], R: Array, tol: float) -> Array:
    """(I - M)⁻¹ R in the complement of V, where each column has its own M of norm below one there.

    A column is NaN if that is singular, as when a kept value equals one that was left out.
    """
    flat = rank_cutoff(V.dtype)

    def product(X: Array) -> Array:
        return X - project_out(V, multiply(project_out(V, X)))

    def inverse(Y: Array) -> Array:
        outside, goal = project_out(V, Y), max(tol / 10, flat) * norm(Y)
        system = DefiniteSystem(product, lambda X: X, flat, V)
        end = definite_systems.iterate(system, outside, goal, _MOST_ITERATIONS)
        return nan_unless((~end.active & (end.flattest > flat))[None], end.x + (Y - outside))

    return definite_systems.linear_solve(product, R, inverse) - (R - project_out(V, R))

"""Least-squares problems that break careless code, all of one shape, with answers from NumPy."""

import dataclasses
import functools

import numpy as np
from support import normal

# One more than a power of two is the worst case for padding.
N, D, M = 1025, 4, 256


@dataclasses.dataclass(frozen=True, eq=False)
class Case:
    """A problem as a function receives it, and its exact properties in double precision."""

    given: tuple[np.ndarray, np.ndarray]
    rank: int
    eps: float = float(np.finfo(np.float32).eps)

    @functools.cached_property
    def A(self):
        return widened(self.given[0])

    @functools.cached_property
    def b(self):
        return widened(self.given[1])

    @functools.cached_property
    def norms(self):
        return np.linalg.norm(self.A, axis=0)

    @functools.cached_property
    def _svd(self):
        # NumPy alone would take a small column for a zero one. Rank-deficient cases have none.
        scale = self.norms if self.rank == self.A.shape[1] else np.ones(self.A.shape[1])
        U, s, Vh = np.linalg.svd(self.A / scale, full_matrices=False)
        return U[:, : self.rank], s[: self.rank], Vh[: self.rank] / scale

    @property
    def basis(self):
        return self._svd[0]

    @functools.cached_property
    def pinv(self):
        U, s, Vh = self._svd
        return (Vh.conj().T / s) @ U.conj().T

    @functools.cached_property
    def x(self):
        return self.pinv @ self.b

    @functools.cached_property
    def residual(self):
        return np.linalg.norm(self.A @ self.x - self.b)

    @functools.cached_property
    def sensitivity(self):
        """How far each coefficient can move for a change of unit norm in b."""
        return np.linalg.norm(self.pinv, axis=1)

    @functools.cached_property
    def condition(self):
        """About the condition number, once the columns have equal norms."""
        return max(np.linalg.norm(self.sensitivity * self.norms), 1)

    @functools.cached_property
    def null_condition(self):
        """How many epsilons of its norm the minimum-norm solution may move along the null space."""
        full = self.rank == len(self.norms)
        return 0 if full else 16 * self.norms.max() * self.sensitivity.max()

    @functools.cached_property
    def rounding(self):
        """The change in A x that one rounding error in each column of A and b can cause."""
        size = np.linalg.norm(self.b) + self.norms @ np.abs(self.x)
        return self.eps * (size + self.condition * self.residual)


def widened(array):
    array = np.asarray(array)
    return array.astype(complex if np.iscomplexobj(array) else float)


def _with(array, index, value):
    array = array.copy()
    array[index] = value
    return array


def _problems(kind):
    A, noise = normal((N, D), kind), normal(N, kind, seed=1)
    x = np.array([1.0, -2.0, 3.0, 0.5])
    b, rows = A @ x + noise, np.arange(N)
    trend = _with(_with(A, np.s_[:, 0], 1), np.s_[:, 1], 10 * rows)
    heavy = _with(np.ones(N), [0, 500, N - 1], 1e6)
    twins = _with(A, np.s_[:, 3], A[:, 1])
    dummies = np.column_stack([np.ones(N), np.eye(3)[rows % 3]])
    whole = np.round(4 * A)
    return {
        "plain": (A, b, D),
        "intercept and time": (trend, 2020 + 2020 * trend[:, 1], D),
        "heavy rows": (heavy[:, None] * A, heavy * b, D),
        "heavy column": (A * [1, 1e6, 1, 1], b, D),
        "huge": (1e20 * A, 1e20 * b, D),
        "tiny": (1e-20 * A, 1e-20 * b, D),
        "huge A": (1e20 * A, b, D),
        "tiny A": (1e-20 * A, b, D),
        "huge b": (A, 1e20 * b, D),
        "tiny b": (A, 1e-20 * b, D),
        "huge and tiny columns": (A * [1e20, 1, 1e-20, 1], b, D),
        "twin columns": (twins, b, 3),
        "huge twin columns": (1e20 * twins, 1e20 * b, 3),
        "tiny twin columns": (1e-20 * twins, 1e-20 * b, 3),
        "two quantities in two units": (A[:, [0, 1, 0, 1]] * [1, 4, 64, 1 / 16], 3 * A[:, 1], 2),
        "zero column": (A * [1, 1, 0, 1], b, 3),
        "dummies and intercept": (dummies, dummies @ x + noise, 3),
        "constant": (np.ones((N, D)), 2 + noise, 1),
        "few rows matter": (np.eye(N, D, -7), b, D),
        "orthonormal": (np.linalg.qr(A)[0], b, D),
        "zero A": (0 * A, b, 0),
        "zero b": (A, 0 * b, D),
        "zero A and b": (0 * A, 0 * b, 0),
        "b in the range": (whole, whole @ x, D),
    }


@functools.cache
def cases(dtype):
    """The finite problems by name, rounded to `dtype`."""
    problems = _problems(np.result_type(dtype, float))
    return {
        name: Case((A.astype(dtype), b.astype(dtype)), rank)
        for name, (A, b, rank) in problems.items()
    }


def spoiled(dtype):
    """Problems with one entry that is not finite, by the argument that holds it and a name."""
    A, b = cases(dtype)["plain"].given
    found = {}
    for value, row in ((np.nan, 0), (np.inf, N - 1), (-np.inf, 300)):
        found["A", value] = _with(A, (row, row % D), value), b
        found["b", value] = A, _with(b, row, value)
    found["A", "NaN among zeros"] = _with(0 * A, (5, 1), np.nan), b
    found["A", "NaN beside a zero b"] = _with(A, (5, 1), np.nan), 0 * b
    found["b", "NaN beside a zero A"] = 0 * A, _with(b, 5, np.nan)
    return found

"""Random regressions with offsets, scales, types and containers, and their exact solutions.

NumPy's own solvers lose these problems to rounding, so the references are rational.
"""

import dataclasses
import functools
import itertools
from fractions import Fraction

import jax.numpy as jnp
import numpy as np
import pandas as pd
import scipy.sparse

N, D = 600, 4
# A ridge so small that it only picks the solution of minimum norm.
VANISHING = Fraction(1, 2**500)


def separate_columns(A):
    return pd.DataFrame({j: column.copy() for j, column in enumerate(A.T)}, copy=False)


ON_HOST = {
    "rows": np.ascontiguousarray,
    "columns": np.asfortranarray,
    "strided": lambda A: np.repeat(A, 2, axis=1)[:, ::2],
    "frame": pd.DataFrame,
    "separate columns": separate_columns,
    "jax": jnp.asarray,
}
CONTAINERS = ON_HOST | {"sparse": scipy.sparse.csr_array}


@dataclasses.dataclass(frozen=True)
class Case:
    """A problem in the values that the library is given."""

    A: np.ndarray
    b: np.ndarray
    weights: np.ndarray | None
    container: str
    x64: bool

    @property
    def given(self):
        """A in its container. Call it in the case's mode."""
        return CONTAINERS[self.container](self.A)

    @property
    def eps(self):
        """That of the coarsest type that the data or the result has."""
        return float(np.finfo("f8" if self.x64 and self.A.dtype != "f4" else "f4").eps)

    @functools.cached_property
    def moments(self):
        """The weighted Gram matrix of [A, b]."""
        columns, units = zip(*map(_as_integers, [*self.A.T, self.b]), strict=True)
        weights, unit = (1, 1) if self.weights is None else _as_integers(self.weights)
        columns = np.array(columns)
        return (columns * weights) @ columns.T * np.outer(units, units) * unit

    @functools.cached_property
    def regularized_inverse(self):
        return _solve(self.moments[:D, :D] + VANISHING * _identity(D), _identity(D))

    @functools.cached_property
    def x(self):
        return self.regularized_inverse @ self.moments[:D, D]

    @functools.cached_property
    def inverse(self):
        """The pseudoinverse of the Gram matrix."""
        return self.regularized_inverse @ self.moments[:D, :D] @ self.regularized_inverse

    @property
    def rank(self):
        return round(np.trace(self.regularized_inverse @ self.moments[:D, :D]))

    def objective(self, x, penalty=0):
        x = np.array(
            [value if isinstance(value, Fraction) else Fraction(float(value)) for value in x]
        )
        point = np.append(x, -1)
        return point @ self.moments @ point + Fraction(penalty) * abs(x).sum()

    def minimum(self, penalty=0, signs=(-1, 0, 1)):
        """Of the Lasso, over every pattern of the given signs."""
        best = self.moments[D, D]
        for pattern in map(np.array, itertools.product(signs, repeat=D)):
            if (on := np.flatnonzero(pattern)).size:
                gram = self.moments[np.ix_(on, on)] + VANISHING * _identity(len(on))
                pull = self.moments[on, D] - Fraction(penalty) / 2 * pattern[on].astype(object)
                x = _solve(gram, pull[:, None])[:, 0]
                if (x * pattern[on].astype(object) >= 0).all():
                    best = min(best, self.moments[D, D] - pull @ x)
        return best

    def rounding_loss(self, x):
        """The loss that changing each term of A x and b by one epsilon could cause."""
        sizes = np.sqrt(self.moments.diagonal().astype(float))
        return (self.eps * (sizes @ np.append(np.abs(np.asarray(x, float)), 1))) ** 2


def _as_integers(values):
    mantissas, exponents = np.frexp(values.astype(float))
    lowest = exponents.min()
    integers = (mantissas * 2**53).astype(np.int64).astype(object) << (exponents - lowest).astype(
        object
    )
    return integers, Fraction(2) ** int(lowest - 53)


def _identity(d):
    return np.eye(d, dtype=int).astype(object)


def _solve(G, B):
    """Gauss-Jordan elimination for a positive definite matrix of fractions."""
    rows = np.hstack([G, B])
    for j in range(len(G)):
        pivot = rows[j] / rows[j, j]
        rows = rows - np.outer(rows[:, j], pivot)
        rows[j] = pivot
    return rows[:, len(G) :]


def case(seed, *, weighted=True, containers=ON_HOST, x64=None, dtype=None):
    rng = np.random.default_rng(seed)

    def some(share, values, otherwise):
        return np.where(rng.random(np.shape(values)) < share, values, otherwise)

    x64 = bool(rng.integers(2)) if x64 is None else x64
    dtype = np.dtype(dtype or rng.choice(["f4", "f4", "f8", "f8", "i8"]))
    container = str(rng.choice(list(containers)))
    signal = rng.standard_t(rng.choice([3, 100]), (N, D))
    if rng.random() < 0.2:
        signal[:, 3] = rng.random(N) < 0.05
    offsets = some(0.3, 10 ** rng.uniform(0, 7 if dtype == "f4" else 10, D), 0)
    lowest, highest = (1, 4) if dtype == "i8" else (-6, 6)
    A = (signal + offsets) * some(
        0.6, 10 ** rng.uniform(lowest, highest, D), 10.0**lowest if dtype == "i8" else 1
    )
    if rng.random() < 0.7:
        A[:, 0] = 1
    if rng.random() < 0.15:
        A[:, 2] = A[:, 1] * rng.choice([0, 1, -4])
    b = signal[:, 1:] @ some(0.8, rng.normal(size=D - 1), 0) + some(0.3, 10 ** rng.uniform(0, 4), 0)
    b = (b + rng.choice([0, 1e-4, 1]) * rng.normal(size=N)) * some(0.5, 10 ** rng.uniform(-6, 6), 1)
    weights = None
    if weighted and rng.random() < 0.3:
        weights = some(0.8, rng.lognormal(0, rng.choice([0.1, 2]), N), 0) * 10 ** rng.uniform(-8, 8)
    A, narrow = A.astype(dtype), "f4" if dtype == "f4" else "f8"
    if container == "jax" and not x64:  # JAX itself would round them.
        A, narrow = A.astype("f4"), "f4"
    return Case(
        A, b.astype(narrow), None if weights is None else weights.astype(narrow), container, x64
    )


def exactly(array):
    """The same values as fractions."""
    return np.vectorize(Fraction, otypes=[object])(np.asarray(array, float))

"""Factorises one matrix with several ridges, whatever the units of its columns."""

from typing import NamedTuple

import numpy as np

from jaxsketch._core.arithmetic import norm, rescale, scale_rows
from jaxsketch._core.arrays import Array, namespace
from jaxsketch.kernels.control import unless
from jaxsketch.linalg import cholesky_qr
from jaxsketch.linalg.factorization import Factorization
from jaxsketch.linalg.rounding import survives_squaring


class Equilibrated(NamedTuple):
    """A real matrix X, with what its factorisations share. Make it with `equilibrate`.

    Attributes:
        matrix: X, of shape (m, d).
        gram: XᵀX, or zeros if that overflowed or lost digits to underflow.
        norms: Those of the columns of X.
    """

    matrix: Array
    gram: Array
    norms: Array

    def factorize(self, sizes: Array, ridge: Array) -> Factorization:
        """Of X / sizes with a ridge for each column. The sizes should make the columns about 1."""
        xp, inverse = namespace(sizes), 1 / sizes
        gram = scale_rows(rescale(self.gram, inverse), inverse)
        factor = cholesky_qr.factorize_gram(gram, xp.ones_like(sizes), ridge)
        is_whole = ((self.gram.diagonal() > 0) == (self.norms > 0)).all()
        return unless(
            is_whole & survives_squaring(factor.condition),
            factor,
            lambda: cholesky_qr.whiten(rescale(self.matrix, inverse), ridge),
            (self, ridge),
        )


def equilibrate(X: Array, gram: Array) -> Equilibrated:
    """Given XᵀX. It reads X only if a column is zero or its squares leave the dtype's range."""
    xp, info = namespace(X), np.finfo(X.dtype)
    squares = gram.diagonal()
    in_range = (squares > info.tiny / info.eps**2) & (squares < np.inf)
    norms = unless(in_range.all(), xp.sqrt(squares), lambda: norm(X), X)
    return Equilibrated(X, xp.where((in_range | (norms == 0)).all(), gram, 0), norms)

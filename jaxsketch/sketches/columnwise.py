"""The bases of the families that a `ColumnKernel` applies."""

from typing import ClassVar

import jax
from jax import Array

from jaxsketch.kernels import columns, counter
from jaxsketch.kernels.transforms import for_block
from jaxsketch.sketches.base import Sketch


class KernelSketch(Sketch):
    """A sketch that a `ColumnKernel` applies.

    Its leaves are the kernel's state, in order, and the first has two axes.
    """

    def _kernel(self) -> columns.ColumnKernel:
        raise NotImplementedError

    def matmat(self, x: Array) -> Array:
        return self._apply_dense(x, None, None)

    def rmatmat(self, y: Array) -> Array:
        n, state = self.shape[1], tuple(jax.tree.leaves(self))
        kernel = for_block(self._kernel(), n, y.shape[1])
        return columns.apply_transposed(kernel, state, y, n, counter.words(0))

    def _apply_dense(self, x: Array, scale: Array | None, start: Array | None) -> Array:
        start = counter.words(0) if start is None else start
        kernel = for_block(self._kernel(), *x.shape)
        return columns.apply(kernel, tuple(jax.tree.leaves(self)), x, scale, start)

    def _check_single(self) -> None:
        if batch := jax.tree.leaves(self)[0].shape[:-2]:
            raise ValueError(
                f"This is a batch of sketches of shape {batch}. "
                "Apply it under jax.vmap: jax.vmap(lambda S: S @ A)(sketches)."
            )


class ColumnwiseSketch(KernelSketch):
    """A sketch whose columns are made on demand from a few integers, and do not depend on n.

    The first leaf is `seeds`, of shape (purposes, 2).
    """

    seeds: Array

    _takes_row_blocks: ClassVar[bool] = True

    def _reads_in_place(self) -> bool:
        return self._kernel().handler() is not None

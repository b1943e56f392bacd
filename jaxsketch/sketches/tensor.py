"""TensorSRHT and TensorSRCT, which sketch Kronecker and Khatri-Rao products from their factors."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, ClassVar

import jax
from jax import Array

from jaxsketch._core.checks import MAX_ROWS, static_int
from jaxsketch.kernels import seeding
from jaxsketch.kernels.short_tensor import CirculantTensorKernel, HadamardTensorKernel
from jaxsketch.kernels.tensor import TensorKernel
from jaxsketch.operators.product_base import Product
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.columnwise import KernelSketch
from jaxsketch.sketches.family import family_arguments
from jaxsketch.sketches.rules import CalibratedRules, RowRules
from jaxsketch.sketches.srct import srct
from jaxsketch.sketches.srht import SRHT, srht


@dataclasses.dataclass(frozen=True)
class TensorRules(CalibratedRules):
    """The rules of one factor, times the excess variance of a product of several.

    A product of q normal variables has fourth moment 3^q, so its square has (3^q - 1)/2 times the
    variance of one normal variable's square.
    """

    factor: CalibratedRules = dataclasses.field(kw_only=True)
    order: int = 2
    smallest_delta: ClassVar[float] = 1e-6

    def _excess(self) -> float:
        return (3**self.order - 1) / 2

    def _growth(self, d: int, delta: float) -> float:
        return self._excess() * self.factor.alignment(d, delta) ** self.order

    def widening(self, tail: float, dof: float) -> float:
        return self.factor.widening(tail, dof / self._excess())

    def inflation(self, d: int, delta: float) -> float:
        return self._growth(d, delta) * self.factor.inflation(d, delta)

    def fewest_rows(self, d: int, delta: float) -> int:
        return math.ceil(self._growth(d, delta) * self.factor.fewest_rows(d, delta))

    def linf_rows(self, d: int, eps: float, delta: float, targets: int) -> int:
        rows = self.factor.linf_rows(d, eps, delta, targets)
        return math.ceil(self._growth(d, delta / targets) * rows)

    def embedding_rows(self, d: int, eps: float, delta: float) -> int:
        return math.ceil(self._excess() * self.factor.embedding_rows(d, eps, delta))


class TensorSketch(KernelSketch):
    """What `tensor_srht` and `tensor_srct` return.

    Row i of √m S is the Kronecker product of the rows i of √m times each of `factors`, which are
    independent sketches of m rows. That samples the rows of their Kronecker product uniformly.
    """

    factors: tuple[KernelSketch, ...]

    @property
    def _sizes(self) -> tuple[int, ...]:
        """The row counts of the factors of the products that it is meant for."""
        return tuple(factor.shape[1] for factor in self.factors)

    def __repr__(self) -> str:
        return (
            f"TensorSketch(shape={self.shape}, family={self._rules().name!r}, sizes={self._sizes})"
        )

    def _kernel(self) -> TensorKernel:
        kind = HadamardTensorKernel if isinstance(self.factors[0], SRHT) else CirculantTensorKernel
        return kind(self.shape[0], tuple(S._kernel() for S in self.factors), self._sizes)

    def _rules(self) -> RowRules:
        factor = min(self.factors, key=lambda S: S.shape[1])._rules()
        assert isinstance(factor, CalibratedRules)
        # A plain matrix gets the rule for two factors, so that `linf_rows` reports that one.
        return TensorRules(f"tensor_{factor.name}", factor=factor, order=max(len(self.factors), 2))

    def _apply_product(self, x: Product, scale: Array | None, start: Array | None) -> Array:
        if scale is not None or x._sizes != self._sizes:
            return super()._apply_product(x, scale, start)
        first, *others = x._sketched_factors(self.factors)
        return functools.reduce(x._join_rows, (self.shape[0] ** 0.5 * Y for Y in others), first)


def _factor_sizes(data: Any) -> tuple[int, ...] | None:
    if not isinstance(data, tuple):
        return getattr(data, "_sizes", None) or None
    if not data or any(getattr(size, "ndim", 0) for size in data):
        raise TypeError(
            "data must be a tuple of row counts such as (50, 60), or a js.Kronecker or "
            "js.KhatriRao of the matrices."
        )
    return tuple(static_int("A factor's n", size, minimum=0, maximum=MAX_ROWS) for size in data)


def _tensor_sketch(family: Callable[..., Any], key: Any, m: Any, data: Any) -> TensorSketch:
    sizes = _factor_sizes(data)
    key, shape = family_arguments(key, m, data if sizes is None else 0, max_columns=MAX_ROWS)
    return _draw(key, family, shape[0], sizes or shape[1:])


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def _draw(key: Array, family: Callable[..., Any], m: int, sizes: tuple[int, ...]) -> TensorSketch:
    seeds = seeding.seeds(key, *(f"tensor factor {index}" for index in range(len(sizes))))
    factors = tuple(family(seed, m, size) for seed, size in zip(seeds, sizes, strict=True))
    return TensorSketch((m, math.prod(sizes)), factors)


def tensor_srht(key: Array, m: int, data: Any, /) -> Sketch:
    """TensorSRHT: S = P (H D₁ ⊗ H D₂ ⊗ …) / √m, with independent signs for each factor.

    A `Kronecker` or `KhatriRao` operand with matching factors is never formed: a product of vectors
    costs O(Σ nᵢ log m + m). Any other operand with n₁ n₂ ⋯ rows works too, at the cost of `srht`
    with each nᵢ padded to a power of two, and is not gathered if it is sharded by rows.

    Products of random variables have heavy tails, so the ℓ∞ rule asks for about 13 times the rows
    of a Gaussian sketch with two factors, and about three times more with each further one.

    Args:
        key: A PRNG key.
        m: The number of rows.
        data: A `Kronecker` or `KhatriRao` product, or the tuple of its factors' row counts. A plain
            matrix or row count is taken as a single factor.

    Examples:
        >>> S = js.tensor_srht(jax.random.key(0), 16, (5, 7))
        >>> x, y = jnp.arange(5.0), jnp.ones(7)
        >>> bool(jnp.allclose(S @ js.Kronecker(x, y), S @ jnp.kron(x, y), atol=1e-4))
        True
    """
    return _tensor_sketch(srht, key, m, data)


def tensor_srct(key: Array, m: int, data: Any, /) -> Sketch:
    """TensorSRCT: S = P (G₁ D₁ ⊗ G₂ D₂ ⊗ …) / √m, with an independent `srct` for each factor.

    It takes the same operands as `tensor_srht`. A product of vectors costs O(Σ Nᵢ log Nᵢ), with Nᵢ
    the first power of two from max(nᵢ, 8m) on, and an unstructured operand up to O(mn) a column.
    It is slower than `tensor_srht`, but its ℓ∞ rule asks for half the rows.

    Args:
        key: A PRNG key.
        m: The number of rows.
        data: A `Kronecker` or `KhatriRao` product, or the tuple of its factors' row counts. A plain
            matrix or row count is taken as a single factor.

    Examples:
        >>> js.tensor_srct(jax.random.key(0), 16, (5, 7, 3))
        TensorSketch(shape=(16, 105), family='tensor_srct', sizes=(5, 7, 3))
    """
    return _tensor_sketch(srct, key, m, data)

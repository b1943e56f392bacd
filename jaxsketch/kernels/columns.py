"""Products with a range of columns of a real random matrix, as a transposable pair of primitives.

`apply` is S[:, start:start + n] diag(scale) x, and `apply_transposed` is S[:, start:start + n]ᵀ y.
Each is the other's derivative, so differentiation stores neither S nor any step of a kernel.
If every array given is a NumPy array, so is the result.
"""

import abc
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import ad

from jaxsketch._core.arrays import Array, namespace
from jaxsketch._core.dtypes import real_dtype
from jaxsketch.kernels import direct
from jaxsketch.kernels.primitive import Handler, bind, kernel_primitive, sum_to
from jaxsketch.kernels.sharding import Split, follow, shard_like

# An operand that has to be copied is cut into this many panels, unless they would be small.
_COPIES = 16
_SMALL_COPY_BYTES = 2**24


class ColumnKernel(abc.ABC):
    """The static, hashable description of an m-row matrix whose columns can be made on demand.

    What is random arrives as `state`, a few integer arrays. `start` is a 64-bit column number, as
    `counter.words` makes it. A column depends only on the state and its number, so a shard or a
    block of a stream is the same product at another `start`.
    """

    m: int

    @abc.abstractmethod
    def forward(self, x: Array, scale: Array | None, start: Array, *state: Array) -> Array:
        """S[:, start:start + n] diag(scale) x in plain JAX, for x of shape (n, k)."""

    @abc.abstractmethod
    def transposed(self, y: Array, n: int, start: Array, *state: Array) -> Array:
        """S[:, start:start + n]ᵀ y in plain JAX, for y of shape (m, k)."""

    def handler(self) -> Handler | None:
        """The native twin of `forward`. That of `transposed` has the suffix `_transposed`.

        Both take `(operand, scale, start, *state)`, with an empty array for no scale.
        """
        return None


def apply(
    kernel: ColumnKernel, state: tuple[Array, ...], x: Array, scale: Array | None, start: Array
) -> Array:
    """S[:, start:start + n] diag(scale) x, for x of shape (n, k) and a real scale.

    A row whose scale is zero is left out, even if it is not finite.
    """
    if scale is None:
        scale = _no_scale(x, 0)
    elif scale.dtype != real_dtype(x.dtype):
        scale = scale.astype(real_dtype(x.dtype))
    operands = scale, start, *state
    width = _columns_at_once(kernel, x) if direct.on_host((x, *operands)) else None
    if width is None:
        return bind(_forward_p, x, *operands, kernel=kernel)
    panels = [x[:, first : first + width] for first in range(0, x.shape[1], width)]
    return np.hstack([bind(_forward_p, panel, *operands, kernel=kernel) for panel in panels])


def _columns_at_once(kernel: ColumnKernel, x: np.ndarray) -> int | None:
    """How many columns to hand over at a time, if the handler would need a large copy of all."""
    handler = kernel.handler() if x.nbytes > _SMALL_COPY_BYTES else None
    if handler is None or direct.reads_in_place(handler[0], 0, x):
        return None
    return max(x.shape[1] // _COPIES, _SMALL_COPY_BYTES // (len(x) * x.itemsize), 1)


def apply_transposed(
    kernel: ColumnKernel, state: tuple[Array, ...], y: Array, n: int, start: Array
) -> Array:
    """S[:, start:start + n]ᵀ y, for y of shape (m, k)."""
    return bind(_transposed_p, y, _row_template(y, 0, n), start, *state, kernel=kernel)


def _no_scale(x: Array, batch_rank: int) -> Array:
    return namespace(x).zeros((1,) * batch_rank + (0,), real_dtype(x.dtype))


def _row_template(y: Array, batch_rank: int, n: int) -> Array:
    """An array without entries whose type tells the transpose its rows and their sharding."""
    return namespace(y).zeros((1,) * batch_rank + (n, 0), real_dtype(y.dtype))


def _transposed_handler(*, kernel: ColumnKernel) -> Handler | None:
    handler = kernel.handler()
    return handler and (handler[0] + "_transposed", handler[1])


_forward_p = kernel_primitive(
    "sketch",
    result_shape=lambda x, *_, kernel: (kernel.m, x[1]),
    portable=lambda x, scale, *rest, kernel: kernel.forward(
        x, scale if scale.size else None, *rest
    ),
    handler=lambda kernel: kernel.handler(),
    split=Split("nk,n->.k", start=(2, "n")),
)
_transposed_p = kernel_primitive(
    "sketch_transposed",
    result_shape=lambda y, template, *_, kernel: (template[0], y[1]),
    portable=lambda y, template, *rest, kernel: kernel.transposed(y, len(template), *rest),
    handler=_transposed_handler,
    split=Split(".k,n.->nk", start=(2, "n")),
)


def _jvp(primitive: Primitive, primals: Any, tangents: Any, **params: Any) -> tuple[Array, Any]:
    (x, scale, *rest), (dx, dscale, *_) = primals, tangents
    result = primitive.bind(*primals, **params)
    terms = []
    if not isinstance(dx, ad.Zero):
        terms.append(primitive.bind(follow(dx, x), scale, *rest, **params))
    if not isinstance(dscale, ad.Zero) and scale.size:
        terms.append(primitive.bind(x, dscale, *rest, **params))
    return result, functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(result)


def _transpose_forward(cotangent: Any, x: Any, scale: Any, *rest: Array, **params: Any) -> list:
    nothing = [None] * len(rest)
    if isinstance(cotangent, ad.Zero):
        return [None, None, *nothing]
    aval, batch_rank = x.aval if ad.is_undefined_primal(x) else jax.typeof(x), params["batch_rank"]
    template = _row_template(cotangent, batch_rank, aval.shape[-2])
    if (row_axes := aval.sharding.spec.partitions[-2]) is not None:
        spec = jax.P(*[None] * batch_rank, row_axes, None)
        template = jax.reshard(template, aval.sharding.update(spec=spec))
    expanded = _transposed_p.bind(cotangent, template, *rest, **params)
    if ad.is_undefined_primal(x):
        if scale.size:
            expanded = expanded * scale[..., None].astype(expanded.dtype)
        return [_cotangent_of(x, expanded), None, *nothing]
    return [None, _cotangent_of(scale, jnp.sum((expanded * x).real, axis=-1)), *nothing]


def _transpose_transposed(cotangent: Any, y: Any, _: Any, *rest: Array, **params: Any) -> list:
    nothing = [None] * (1 + len(rest))
    if isinstance(cotangent, ad.Zero):
        return [None, *nothing]
    no_scale = _no_scale(cotangent, params["batch_rank"])
    return [_cotangent_of(y, _forward_p.bind(cotangent, no_scale, *rest, **params)), *nothing]


def _cotangent_of(operand: ad.UndefinedPrimal, value: Array) -> Array:
    return shard_like(sum_to(value, operand.aval.shape), operand.aval)


ad.primitive_jvps[_forward_p] = functools.partial(_jvp, _forward_p)
ad.primitive_jvps[_transposed_p] = functools.partial(_jvp, _transposed_p)
ad.primitive_transposes[_forward_p] = _transpose_forward
ad.primitive_transposes[_transposed_p] = _transpose_transposed

"""Products with a range of columns of a real random matrix, as a transposable pair of primitives.

`apply` is S[:, start:start + n] diag(scale) x, and `apply_transposed` is S[:, start:start + n]ᵀ y.
Each is the other's derivative, so differentiation stores neither S nor any step of a kernel.
"""

import abc
import functools
from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad

from jaxsketch.kernels.primitive import Handler, bind, kernel_primitive, sum_to


class ColumnKernel(abc.ABC):
    """The static, hashable description of an m-row matrix whose columns can be made on demand.

    What is random arrives as `state`, a few integer arrays. `start` is a 64-bit column number, as
    `counter.words` makes it.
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
    """S[:, start:start + n] diag(scale) x, for x of shape (n, k) and a real scale."""
    scale = _no_scale(x, 0) if scale is None else scale.astype(jnp.finfo(x.dtype).dtype)
    return bind(_forward_p, x, scale, start, *state, kernel=kernel)


def apply_transposed(
    kernel: ColumnKernel, state: tuple[Array, ...], y: Array, n: int, start: Array
) -> Array:
    """S[:, start:start + n]ᵀ y, for y of shape (m, k)."""
    return bind(_transposed_p, y, _no_scale(y, 0), start, *state, kernel=kernel, n=n)


def _no_scale(x: Array, batch_rank: int) -> Array:
    return jnp.zeros((1,) * batch_rank + (0,), jnp.finfo(x.dtype).dtype)


def _transposed_handler(*, kernel: ColumnKernel, n: int) -> Handler | None:
    handler = kernel.handler()
    return handler and (handler[0] + "_transposed", handler[1])


_forward_p = kernel_primitive(
    "sketch",
    result_shape=lambda x, *_, kernel: (kernel.m, x[1]),
    portable=lambda x, scale, *rest, kernel: kernel.forward(
        x, scale if scale.size else None, *rest
    ),
    handler=lambda kernel: kernel.handler(),
)
_transposed_p = kernel_primitive(
    "sketch_transposed",
    result_shape=lambda y, *_, kernel, n: (n, y[1]),
    portable=lambda y, _, *rest, kernel, n: kernel.transposed(y, n, *rest),
    handler=_transposed_handler,
)


def _jvp(primitive: Primitive, primals: Any, tangents: Any, **params: Any) -> tuple[Array, Any]:
    (x, scale, *rest), (dx, dscale, *_) = primals, tangents
    result = primitive.bind(*primals, **params)
    terms = []
    if not isinstance(dx, ad.Zero):
        terms.append(primitive.bind(dx, scale, *rest, **params))
    if not isinstance(dscale, ad.Zero) and scale.size:
        terms.append(primitive.bind(x, dscale, *rest, **params))
    return result, functools.reduce(jnp.add, terms) if terms else jnp.zeros_like(result)


def _transpose_forward(cotangent: Any, x: Any, scale: Any, *rest: Array, **params: Any) -> list:
    nothing = [None] * len(rest)
    if isinstance(cotangent, ad.Zero):
        return [None, None, *nothing]
    shape = x.aval.shape if ad.is_undefined_primal(x) else x.shape
    no_scale = _no_scale(cotangent, params["batch_rank"])
    expanded = _transposed_p.bind(cotangent, no_scale, *rest, n=shape[-2], **params)
    if ad.is_undefined_primal(x):
        if scale.size:
            expanded = expanded * scale[..., None].astype(expanded.dtype)
        return [sum_to(expanded, shape), None, *nothing]
    return [None, sum_to(jnp.sum((expanded * x).real, axis=-1), scale.aval.shape), *nothing]


def _transpose_transposed(cotangent: Any, y: Any, *rest: Any, n: int, **params: Any) -> list:
    nothing = [None] * len(rest)
    if isinstance(cotangent, ad.Zero):
        return [None, *nothing]
    return [sum_to(_forward_p.bind(cotangent, *rest, **params), y.aval.shape), *nothing]


ad.primitive_jvps[_forward_p] = functools.partial(_jvp, _forward_p)
ad.primitive_jvps[_transposed_p] = functools.partial(_jvp, _transposed_p)
ad.primitive_transposes[_forward_p] = _transpose_forward
ad.primitive_transposes[_transposed_p] = _transpose_transposed

"""Gives a result the derivatives of a formula, so that its computation need not have any."""

import functools
from collections.abc import Callable
from typing import Any

import jax

from jaxsketch.kernels import backend


def with_derivatives_of(model: Callable[..., Any], value: Any, constants: Any, inputs: Any) -> Any:
    """`value`, with the derivatives in `inputs` of `model(constants, *inputs)`, which equals it."""
    return _attach(model, value, constants, inputs) if backend.is_tracing() else value


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(model: Callable[..., Any], value: Any, constants: Any, inputs: Any) -> Any:
    return value


@_attach.defjvp
def _derivatives(model: Callable[..., Any], primals: Any, tangents: Any) -> tuple[Any, Any]:
    _, constants, inputs = primals
    tangent = jax.jvp(functools.partial(model, constants), inputs, tangents[2])[1]
    return _attach(model, *primals), tangent

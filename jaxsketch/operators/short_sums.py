"""Writes out the short sums in a function, so that XLA can fuse it into one vectorised loop.

A kernel sums over a few coordinates. Mapped over all pairs of points, XLA would store the terms
and then add them along a short axis, which takes longer than all the rest.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, jaxpr_as_fun

from jaxsketch._core.arrays import Array

# Longer sums vectorise by themselves, and would take long to compile.
MOST_TERMS = 32


def with_sums_written_out(function: Callable[..., Array]) -> Callable[..., Array]:
    """The same function of arrays, for tracing."""
    return lambda *arrays: _evaluate(jax.make_jaxpr(function)(*arrays), arrays)[0]


def _evaluate(closed: ClosedJaxpr, arrays: Sequence[Array]) -> list[Array]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arrays], strict=True))

    def read(x: Any) -> Array:
        return x.val if isinstance(x, Literal) else values[x]

    for step in jaxpr.eqns:
        values.update(zip(step.outvars, _results(step, jaxpr, read), strict=True))
    return [read(x) for x in jaxpr.outvars]


def _results(step: JaxprEqn, jaxpr: Jaxpr, read: Callable[[Any], Array]) -> list[Array]:
    if step.primitive.name == "jit":
        return _evaluate(step.params["jaxpr"], [read(x) for x in step.invars])
    if step.primitive.name == "reduce_sum":
        terms, total = read(step.invars[0]), step.outvars[0].aval
        if total.size == 1 < terms.size <= MOST_TERMS:
            return [functools.reduce(jax.lax.add, list(jnp.ravel(terms))).reshape(total.shape)]
    inputs = list(dict.fromkeys(x for x in step.invars if not isinstance(x, Literal)))
    alone = jaxpr.replace(
        constvars=[], invars=inputs, outvars=step.outvars, eqns=[step], effects=step.effects
    )
    return jaxpr_as_fun(ClosedJaxpr(alone, []))(*map(read, inputs))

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
# These steps are written out with the sum that they lead to.
_ENTRYWISE = {"abs", "add", "div", "integer_pow", "mul", "neg", "square", "sub"}


def with_sums_written_out(function: Callable[..., Array]) -> Callable[..., Array]:
    """The same function of arrays, for tracing."""
    return lambda *arrays: _evaluate(jax.make_jaxpr(function)(*arrays), arrays)[0]


def _evaluate(closed: ClosedJaxpr, arrays: Sequence[Array]) -> list[Array]:
    jaxpr = closed.jaxpr
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *arrays], strict=True))
    makers = {step.outvars[0]: step for step in jaxpr.eqns if step.primitive.name in _ENTRYWISE}
    known_terms: dict[Any, list[Array]] = {}

    def read(x: Any) -> Array:
        return x.val if isinstance(x, Literal) else values[x]

    def terms(x: Any) -> list[Array]:
        """The entries of x, each computed on its own if it can be."""
        step: Any = None if isinstance(x, Literal) else makers.get(x)
        if step is None or any(y.aval.shape not in ((), x.aval.shape) for y in step.invars):
            return list(jnp.ravel(read(x)))
        if x not in known_terms:
            parts = [terms(y) if y.aval.shape else [read(y)] * x.aval.size for y in step.invars]
            entries = zip(*parts, strict=True)
            known_terms[x] = [step.primitive.bind(*entry, **step.params) for entry in entries]
        return known_terms[x]

    for step in jaxpr.eqns:
        if step.primitive.name == "jit":
            results = _evaluate(step.params["jaxpr"], [read(x) for x in step.invars])
        elif _is_short_sum(step):
            total: Any = step.outvars[0].aval
            results = [functools.reduce(jax.lax.add, terms(step.invars[0])).reshape(total.shape)]
        else:
            results = _as_it_is(step, jaxpr, read)
        values.update(zip(step.outvars, results, strict=True))
    return [read(x) for x in jaxpr.outvars]


def _is_short_sum(step: Any) -> bool:
    is_sum = step.primitive.name == "reduce_sum"
    return is_sum and step.outvars[0].aval.size == 1 < step.invars[0].aval.size <= MOST_TERMS


def _as_it_is(step: JaxprEqn, jaxpr: Jaxpr, read: Callable[[Any], Array]) -> list[Array]:
    inputs = list(dict.fromkeys(x for x in step.invars if not isinstance(x, Literal)))
    alone = jaxpr.replace(
        constvars=[], invars=inputs, outvars=step.outvars, eqns=[step], effects=step.effects
    )
    return jaxpr_as_fun(ClosedJaxpr(alone, []))(*map(read, inputs))

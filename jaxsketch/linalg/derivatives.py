"""Gives a result derivatives from elsewhere, so that its own computation need not have any."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.custom_derivatives import SymbolicZero

from jaxsketch.kernels import backend


class Perturbation:
    """Inputs with their tangents. Parts that are not perturbed cost nothing."""

    def __init__(self, inputs: Any, tangents: Any) -> None:
        self.inputs, self._tangents = inputs, tangents

    def moves(self, part: Callable[[Any], Any]) -> bool:
        """Whether `part(inputs)`, a subtree of them, is perturbed."""
        return bool(_nonzero(part(self._tangents)))

    def of(self, function: Callable[[Any], Any]) -> Any:
        """The tangent of `function(inputs)`."""
        (leaves, tree), tangents = jax.tree.flatten(self.inputs), _nonzero(self._tangents)

        def partial(moving: dict[int, Any]) -> Any:
            return function(
                jax.tree.unflatten(tree, [moving.get(i, leaf) for i, leaf in enumerate(leaves)])
            )

        return jax.jvp(partial, ({i: leaves[i] for i in tangents},), (tangents,))[1]


def _nonzero(tangents: Any) -> dict[int, Any]:
    return {
        i: leaf
        for i, leaf in enumerate(jax.tree.leaves(tangents))
        if not isinstance(leaf, SymbolicZero) and leaf.dtype != jax.dtypes.float0
    }


def with_tangent(rule: Callable[..., Any], value: Any, constants: Any, inputs: Any) -> Any:
    """`value`, whose tangent is `rule(value, constants, perturbation of inputs)`."""
    if not backend.is_tracing():
        return value
    return _attach(rule, backend.instruction_set() or "portable", value, constants, inputs)


def with_derivatives_of(model: Callable[..., Any], value: Any, constants: Any, inputs: Any) -> Any:
    """`value`, with the derivatives in `inputs` of `model(constants, *inputs)`, which equals it."""

    def rule(_: Any, constants: Any, change: Perturbation) -> Any:
        return change.of(lambda inputs: model(constants, *inputs))

    return with_tangent(rule, value, constants, inputs)


def with_shortcut(
    function: Callable[..., Any], shortcut: Callable[..., Any], inputs: Any, static: Any
) -> Any:
    """`function(*inputs, *static)`, by a shortcut without derivatives unless they are needed."""
    if shortcut is function:
        return function(*inputs, *static)
    kernels = backend.instruction_set() or "portable"
    either = jax.custom_jvp(lambda inputs: shortcut(*inputs, *static))

    @either.defjvp
    def _(primals: Any, tangents: Any) -> Any:
        with backend.use_kernels(kernels):
            return jax.jvp(lambda inputs: function(*inputs, *static), primals, tangents)

    return either(inputs)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _attach(rule: Callable[..., Any], kernels: str, value: Any, constants: Any, inputs: Any) -> Any:
    return value


@functools.partial(_attach.defjvp, symbolic_zeros=True)
def _tangent(rule: Callable[..., Any], kernels: str, primals: Any, tangents: Any) -> Any:
    # The rule sees a value that is itself differentiable, which gives the higher derivatives.
    value = _attach(rule, kernels, *primals)
    # JAX may ask for this long after the value was traced, as it does for an exported function.
    with backend.use_kernels(kernels):
        return value, rule(value, primals[1], Perturbation(primals[2], tangents[2]))

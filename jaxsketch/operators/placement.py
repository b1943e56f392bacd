"""Where a computation runs: at once in NumPy and the native kernels, or compiled by XLA.

An algorithm is written once, for both. Outside of any transformation, with its arrays in the CPU's
memory, it runs in NumPy: that compiles nothing, copies no matrix and keeps float64 whatever JAX's
mode. Anywhere else it is traced.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jaxsketch._core.arrays import Array
from jaxsketch._core.dtypes import is_rounded
from jaxsketch._core.inputs import to_device
from jaxsketch.kernels import backend
from jaxsketch.kernels.offload import offload
from jaxsketch.operators.base import Operator
from jaxsketch.operators.dense import Dense
from jaxsketch.operators.host import Host

Function = TypeVar("Function", bound=Callable[..., Any])

# From this many entries on, the two milliseconds that NumPy adds to a solve hardly show...
_OFFLOAD_ENTRIES = 2**23
# ...unless the rows are so short that its passes over vectors of length n outweigh those over A.
_OFFLOAD_COLUMNS = 8


def program(
    *static: int, on_host: bool = True, deliver: bool = True
) -> Callable[[Function], Function]:
    """Like `jax.jit`, for a function of pytrees of operators, JAX arrays and NumPy arrays.

    Args:
        *static: The positions of its static arguments.
        on_host: Whether it is written for NumPy as well as for JAX.
        deliver: Whether its results become JAX arrays of the types that the current mode allows.
            If not, they may be NumPy arrays, for another program to take.
    """

    def decorate(function: Function) -> Function:
        compiled = jax.jit(function, static_argnums=static)

        @functools.wraps(function)
        def run(*args: Any) -> Any:
            parts, tree = jax.tree.flatten(args, is_leaf=_is_operator)

            def on_device() -> Any:
                return compiled(*jax.tree.unflatten(tree, map(_for_device, parts)))

            if not is_at_hand(parts):
                return on_device()
            hosted = [*map(_for_host, parts)] if on_host and backend.instruction_set() else [None]
            if all(part is not None for part in hosted):
                with np.errstate(all="ignore"):
                    result = function(*jax.tree.unflatten(tree, hosted))
            elif any(map(_is_too_wide, parts)):
                with jax.enable_x64(True):
                    result = jax.device_get(on_device())
            else:
                return on_device()
            return delivered(result) if deliver else result

        return run  # type: ignore[return-value]

    return decorate


def uncompiled(function: Function, A: Operator, fewest: int = _OFFLOAD_ENTRIES) -> Function:
    """`function`, which runs in NumPy even inside a compiled program if A has `fewest` entries.

    That spares the compiler seconds. The function must need no derivatives.
    """
    if not (backend.is_tracing() and isinstance(A, Dense)):
        return function
    worthwhile = A.array.size >= fewest and A.shape[1] >= _OFFLOAD_COLUMNS
    return _offloaded(function) if worthwhile else function


@functools.cache
def _offloaded(function: Callable[..., Any]) -> Any:
    @functools.wraps(function)
    def in_place(*args: Any) -> Any:
        if not backend.is_tracing():
            args = jax.tree.map(_for_host, args, is_leaf=_is_operator)
        return function(*args)

    in_place.__qualname__ = function.__qualname__
    return offload(in_place)


def is_at_hand(tree: Any) -> bool:
    """Whether nothing is traced, and all arrays are NumPy's or on the default device, a CPU."""
    if backend.is_tracing() or not jax.sharding.get_abstract_mesh().empty:
        return False
    device = jax.config.jax_default_device or _first_device()  # type: ignore[attr-defined]
    if getattr(device, "platform", device) != "cpu":
        return False
    # The `device` of a sharded array is its sharding.
    return all(x.device == device for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))


@functools.cache
def _first_device() -> Any:
    return jax.local_devices()[0]


def delivered(result: Any) -> Any:
    """A pytree of arrays that no user holds, as JAX arrays."""
    with np.errstate(over="ignore"):
        return jax.device_put(jax.tree.map(_in_jax_type, result))


def _in_jax_type(x: Array) -> Array:
    return x if isinstance(x, jax.Array) else np.asarray(x, jax.dtypes.canonicalize_dtype(x.dtype))


def cast(x: Array, dtype: np.dtype) -> Array:
    """`x` in a type that may be wider than JAX's mode allows, if it is at hand."""
    if x.dtype == dtype:
        return x
    with np.errstate(over="ignore"):
        return (np.asarray(x) if is_rounded(dtype) else x).astype(dtype)


def _is_operator(node: Any) -> bool:
    return isinstance(node, Operator)


def _is_too_wide(part: Any) -> bool:
    dtype = getattr(part, "dtype", None)
    return isinstance(dtype, np.dtype) and dtype.kind in "fc" and is_rounded(dtype)


def _for_host(part: Any) -> Any:
    """`part` for NumPy, or `None` if it cannot go there."""
    if isinstance(part, Dense):
        array = np.asarray(part.array)
        return Host(array, array.dtype)
    if isinstance(part, Operator):
        return part._on_host()
    if isinstance(part, jax.Array) and not jnp.issubdtype(part.dtype, jax.dtypes.prng_key):
        return np.asarray(part)
    return part


def _for_device(part: Any) -> Any:
    if isinstance(part, Operator):
        return part._on_device()
    return to_device(part) if isinstance(part, np.ndarray | np.generic) else part

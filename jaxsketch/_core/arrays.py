"""What lets one implementation of an algorithm run on JAX arrays and on NumPy arrays.

With NumPy arrays it runs at once and compiles nothing. `operators/placement.py` chooses which.
"""

from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

# A JAX array, or a NumPy array or scalar. Their annotations are too unlike for a union to help.
Array: TypeAlias = Any

_NUMPY = (np.ndarray, np.generic, type(None))


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of the arguments is a JAX array, and otherwise `numpy`."""
    for array in arrays:
        if not isinstance(array, _NUMPY) and isinstance(array, jax.Array):
            return jnp
    return np


def stop_gradient(tree: Any) -> Any:
    """`jax.lax.stop_gradient`, which leaves NumPy arrays as they are."""
    if isinstance(tree, _NUMPY):
        return tree
    return jax.tree.map(lambda x: jax.lax.stop_gradient(x) if namespace(x) is jnp else x, tree)

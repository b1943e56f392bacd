"""An objective with its data and options, as an argument that compiled functions can share."""

import dataclasses
import hashlib
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array

from jaxsketch._core.checks import describe
from jaxsketch._core.inputs import as_row_values, is_sparse, is_traced
from jaxsketch._core.pytree import pytree, static
from jaxsketch.linalg.rounding import epsilon
from jaxsketch.operators.base import generic_vectors
from jaxsketch.operators.closure import Closure
from jaxsketch.optim.batch import Batch, as_data, without_gaps
from jaxsketch.optim.curvature import Curvature
from jaxsketch.optim.damping import read_damping
from jaxsketch.optim.keywords import keywords_for
from jaxsketch.optim.newton import sketched_newton
from jaxsketch.optim.parameters import Parameters


class Setting(NamedTuple):
    """What a user passed. `options` are those of `sketched_newton`.

    The objective and the damping are divided by `scale`, which makes them fit the curvature.
    """

    objective: Callable[..., Array]
    curvature: Any
    data: dict[str, Any]
    options: dict[str, Any]
    scale: Array | None = None

    def value(self, params: Any) -> Array:
        """The objective, in the type that the optimizer computes in."""
        value = self.objective(params, **keywords_for("objective", self.objective, self.data))
        if isinstance(value, tuple) or jnp.ndim(value) != 0:
            raise TypeError(f"objective must return one number, got {describe(value)}.")
        value = jnp.asarray(value).astype(Parameters(params).dtype)
        return value if self.scale is None else value / self.scale

    def optimizer(self, key: Array, params: Any) -> optax.GradientTransformationExtraArgs:
        """The transformation, for an update at `params`."""
        return sketched_newton(
            key, self.curvature, **self.options | {"damping": self.damping(params)}
        )

    def damping(self, params: Any) -> Any:
        """The option, or else a schedule that gives the penalty's curvature at `params`."""
        given, point, scale = self.options["damping"], Parameters(params), self.scale
        if given is None:
            return lambda _: self._penalty_curvature(params)
        if scale is None:
            return given
        return lambda count: point.unflatten(read_damping(given, count, point) / scale)

    def _penalty_curvature(self, params: Any) -> Any:
        """The Hessian of the objective on no examples, if that is finite and diagonal; else zero.

        A mean of no losses is NaN, but its derivatives are empty sums. So no rounding is left.
        """
        point, taken = Parameters(params), keywords_for("objective", self.objective, self.data)
        if "inputs" not in taken or not isinstance(self.curvature, Curvature):
            return 0.0

        def emptied(x: Any) -> Any:
            return jnp.zeros((0, *x.shape[1:]), x.dtype) if getattr(x, "shape", ()) else x

        batch = {name: taken[name] for name in Batch._fields if name in taken}
        empty = self._replace(data=self.data | jax.tree.map(emptied, batch, is_leaf=is_sparse))
        gradient = jax.grad(lambda vector: empty.value(point.unflatten(vector)))
        probes = 2 + generic_vectors(point.size, 2, point.dtype, np).T
        with jax.debug_nans(False):
            try:
                products = jax.vmap(lambda v: jax.jvp(gradient, (point.vector,), (v,))[1])(probes)
            except Exception:  # The objective may need examples, in any way.
                return 0.0
            first, second = products / probes
            is_diagonal = jnp.all(
                jnp.abs(first - second) <= epsilon(point.dtype) ** 0.5 * jnp.abs(first)
            )
            return point.unflatten(jnp.where(is_diagonal, jnp.maximum(first, 0), 0))


@pytree
@dataclasses.dataclass(frozen=True)
class Task:
    """A key and a `Setting`, split into what is traced and what is static.

    Attributes:
        key: A PRNG key.
        arrays: The setting's leaves that are arrays or floats, and `None` for the others.
        others: Its structure, and those other leaves.
        identity: What the objective computes and closes over, or `None` if that is traced. JAX
            compares functions by identity, and would miss a global variable that has changed.
    """

    key: Array
    arrays: list[Any]
    others: Any = static()
    identity: Hashable = static()

    @classmethod
    def of(cls, key: Array, setting: Setting, params: Any) -> "Task":
        """With the data as JAX's arrays, and nothing left of rows of weight zero."""
        data = {name: as_data(name, value) for name, value in setting.data.items()}
        if data.get("weights") is not None and "inputs" in data:
            n = jax.tree.leaves(data["inputs"], is_leaf=is_sparse)[0].shape[0]
            weights = as_row_values("weights", data["weights"], n)
            data |= without_gaps({name: data.get(name) for name in ("inputs", "targets")}, weights)
        setting = setting._replace(data=data)
        leaves, structure = jax.tree.flatten(setting)
        arrays = [x if isinstance(x, jax.Array | np.ndarray | float) else None for x in leaves]
        others = tuple(
            _Static(x) if array is None else None for x, array in zip(leaves, arrays, strict=True)
        )
        task = cls(key, arrays, (structure, others), None)
        traced = Closure.of(lambda task, params: task.setting.value(params), task, params)
        if is_traced(traced.constants):
            return dataclasses.replace(task, others=(structure, others, object()))
        return dataclasses.replace(task, identity=(traced.program, *map(_digest, traced.constants)))

    @property
    def setting(self) -> Setting:
        """The two parts, joined."""
        structure, others, *_ = self.others
        pairs = zip(self.arrays, others, strict=True)
        return structure.unflatten(x if other is None else other.value for x, other in pairs)

    @property
    def is_traced(self) -> bool:
        """Whether a transformation is at work on the data or on what the objective closes over."""
        return self.identity is None or is_traced(self)


@dataclasses.dataclass(frozen=True, eq=False)
class _Static:
    """Any value as a static one. If it has no hash, it equals only itself."""

    value: Any

    def __hash__(self) -> int:
        try:
            return hash(self.value)
        except TypeError:
            return id(self.value)

    def __eq__(self, other: Any) -> bool:
        return self.value is other.value or (
            hash(self) == hash(other) and self.value == other.value
        )


def _digest(array: Array) -> bytes:
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return hashlib.sha256(np.asarray(array).tobytes()).digest()

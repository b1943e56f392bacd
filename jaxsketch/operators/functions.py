"""Operators from functions: a linear one, or the Jacobian or Hessian of any."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jax.typing import DTypeLike

from jaxsketch._core.arrays import Array
from jaxsketch._core.checks import MAX_ROWS, describe, require_function, static_int
from jaxsketch._core.dtypes import is_complex, working_dtype
from jaxsketch._core.inputs import as_argument, as_array
from jaxsketch._core.pytree import static
from jaxsketch.kernels.sharding import vary_alike
from jaxsketch.operators.base import Operator
from jaxsketch.operators.closure import Closure, on_columns
from jaxsketch.operators.compiled import Compiled
from jaxsketch.operators.linearity import has_nonlinear_step, not_linear, verified


class LinearFunction(Operator):
    """What `operator` returns. Without `backward`, JAX derives the transpose."""

    shape: tuple[int, ...] = static()
    dtype: np.dtype
    forward: Closure
    backward: Closure | None = None

    def matmat(self, x: Array) -> Array:
        forward = self._on_columns(self.forward)
        if self.backward is None:
            return forward(x)
        return with_transpose(forward, self._on_columns(self.backward), x, self.shape[0])

    def rmatmat(self, y: Array) -> Array:
        if self.backward is not None:
            transposed = LinearFunction(self.shape[::-1], self.dtype, self.backward, self.forward)
            return transposed.matmat(y)
        zeros = vary_alike(jnp.zeros(self.shape[1], self.dtype), y)
        try:
            pull = jax.vjp(self.forward, zeros)[1]
            return on_columns(lambda column: pull(column)[0], y, self.forward.footprint)
        except (NotImplementedError, ValueError) as error:
            raise self._lacks_transpose() from error

    def _on_host(self) -> Operator:
        return Compiled(self)

    @staticmethod
    def _on_columns(function: Closure) -> Callable[[Array], Array]:
        return lambda X: on_columns(function, X, function.footprint)


def with_transpose(
    forward: Callable[[Array], Array], backward: Callable[[Array], Array], x: Array, rows: int
) -> Array:
    """`forward(x)`, which JAX transposes by `backward` and need not be able to look into.

    Unlike `linear_call`, a symmetric linear solve has every rule, that for `vmap` included. With
    B = [0 Aᵀ; A 0], the inverse of [0 I; I -B] is [B I; I 0]. XLA drops the unused product.
    """

    ends = np.cumsum([len(x), rows, len(x)])

    def matrix(z: Array) -> Array:
        u, v, p, q = jnp.split(z, ends)
        return jnp.concatenate([p, q, u - backward(q), v - forward(p)])

    def inverse(_: Any, z: Array) -> Array:
        u, v, p, q = jnp.split(z, ends)
        return jnp.concatenate([backward(v) + p, forward(u) + q, u, v])

    padded = jnp.pad(x, ((0, len(x) + 2 * rows), (0, 0)))
    return jax.lax.custom_linear_solve(matrix, padded, inverse, symmetric=True)[ends[0] : ends[1]]


def operator(
    fn: Callable[[Array], Array],
    shape: tuple[int, int],
    dtype: DTypeLike = float,
    transpose: Callable[[Array], Array] | None = None,
) -> Operator:
    """The n × d matrix of a linear function, which is never formed.

    `fn` is traced once, so it must be written in JAX; for any other, pass a SciPy `LinearOperator`
    to the solver instead. Arrays that it closes over can be differentiated. It is tried on a few
    vectors, and one that is not linear, or has a wrong `transpose`, raises `ValueError`. Where that
    depends on traced arrays, its products are NaN instead.

    Args:
        fn: A linear function from shape (d,) to shape (n,).
        shape: `(n, d)`.
        dtype: The type of the vectors that `fn` takes and returns. Solvers work in its precision.
        transpose: The function y ↦ Aᵀy, without conjugation. By default JAX derives it.

    Examples:
        >>> pulse = jnp.exp(-jnp.arange(2000.0) / 50)
        >>> A = js.operator(lambda x: jnp.convolve(pulse, x), (2002, 3))
        >>> b = A @ jnp.array([1.0, -2.0, 3.0])
        >>> js.lstsq(jax.random.key(0), A, b).x.round(2).tolist()
        [1.0, -2.0, 3.0]
    """
    require_function("fn", fn, "Pass a linear function of one vector.")
    if not isinstance(shape, tuple | list) or len(shape) != 2:
        raise TypeError(f"shape must be a pair (n, d), got {describe(shape)}.")
    n, d = (static_int("A size in shape", size, minimum=0, maximum=MAX_ROWS) for size in shape)
    if not jnp.issubdtype(dtype, jnp.inexact):
        raise TypeError(f"dtype must be a floating or complex type, got {jnp.dtype(dtype)}.")
    dtype = working_dtype(jax.dtypes.canonicalize_dtype(dtype))
    forward, backward = _traced("fn", fn, d, n, dtype), None
    if transpose is not None:
        require_function("transpose", transpose, "Pass the function y ↦ Aᵀy, or leave it out.")
        backward = _traced("transpose", transpose, n, d, dtype)
    elif has_nonlinear_step(forward, jax.ShapeDtypeStruct((d,), dtype)):
        raise not_linear("fn", "If it is linear in a way that JAX cannot see, pass transpose=.")
    return verified("fn", LinearFunction((n, d), dtype, forward, backward))


def _traced(name: str, fn: Callable[[Array], Array], d: int, n: int, dtype: np.dtype) -> Closure:
    def checked(x: Array) -> Array:
        y = fn(x)
        if getattr(y, "shape", None) != (n,):
            raise ValueError(
                f"{name} must map shape ({d},) to shape ({n},) to match shape=, got {describe(y)}."
            )
        if is_complex(y.dtype) and not is_complex(dtype):
            raise TypeError(f"{name} returned {y.dtype} for {dtype}. Pass dtype=complex.")
        return y.astype(dtype)

    try:
        return Closure.of(checked, jax.ShapeDtypeStruct((d,), dtype))
    except Exception as error:
        error.add_note(f"js.operator called {name} on a traced {dtype} vector of shape ({d},).")
        raise


class Jacobian(Operator):
    """The Jacobian of `function` at `point`. If `symmetric`, that function is a gradient."""

    function: Closure
    point: Array
    symmetric: bool = static()

    @property
    def shape(self) -> tuple[int, ...]:  # type: ignore[override]
        return self.function.result.size, self.point.shape[-1]

    @property
    def dtype(self) -> np.dtype:
        return self.point.dtype

    def matmat(self, x: Array) -> Array:
        push = jax.linearize(self.function, vary_alike(self.point, x))[1]
        return on_columns(push, x, self.function.footprint)

    def rmatmat(self, y: Array) -> Array:
        if self.symmetric:
            return self.matmat(y)
        pull = jax.vjp(self.function, vary_alike(self.point, y))[1]
        return on_columns(lambda column: pull(column)[0], y, self.function.footprint)

    def _has_transpose(self) -> bool:
        return True

    def _on_host(self) -> Operator:
        return Compiled(self)


def jacobian_operator(fn: Callable[..., Any], params: Any, *args: Any) -> Operator:
    """The Jacobian of `fn(params, *args)` in `params`, which is never formed.

    Parameters and results may be pytrees of real arrays. They are flattened as by
    `jax.flatten_util.ravel_pytree`. A product costs one forward or reverse pass through `fn`, and
    has derivatives in `params`, `args` and whatever `fn` closes over.

    Args:
        fn: A differentiable function.
        params: The point, with d entries in all.
        *args: Further arguments, which stay fixed.

    Examples:
        >>> J = js.jacobian_operator(lambda w, t: w[0] * t ** w[1], jnp.ones(2), jnp.ones(5))
        >>> J.shape, (J.T @ jnp.ones(5)).tolist()
        ((5, 2), [5.0, 0.0])
    """
    flat, point = _flattened(fn, params, args)
    return Jacobian(Closure.of(flat, point), point, False)


def hessian_operator(fn: Callable[..., Any], params: Any, *args: Any) -> Operator:
    """The Hessian of the real number `fn(params, *args)` in `params`, which is never formed.

    A product costs about two gradients. In all else it is like `jacobian_operator`.

    Args:
        fn: A twice differentiable function that returns one number.
        params: The point, a pytree with d entries in all.
        *args: Further arguments, which stay fixed.

    Examples:
        >>> H = js.hessian_operator(lambda w: w[0] ** 2 * w[1], jnp.array([1.0, 3.0]))
        >>> H.todense().tolist()
        [[6.0, 2.0], [2.0, 0.0]]
    """
    flat, point = _flattened(fn, params, args)

    def objective(vector: Array) -> Array:
        value = flat(vector)
        if value.size != 1:
            raise ValueError(
                f"fn must return one number, got {value.size}. Sum them, or use "
                "js.jacobian_operator."
            )
        return value[0]

    return Jacobian(Closure.of(jax.grad(objective), point), point, True)


def _flattened(
    fn: Callable[..., Any], params: Any, args: tuple[Any, ...]
) -> tuple[Callable[[Array], Array], Array]:
    """`fn` from one vector to one vector, and `params` as such a vector."""
    require_function("fn", fn, "Pass the function first, and then its arguments.")
    params = jax.tree.map(lambda leaf: as_array("params", leaf), params)
    args = jax.tree.map(lambda x: as_argument("args", x) if hasattr(x, "__array__") else x, args)
    with jax.numpy_dtype_promotion("standard"):
        vector, unravel = ravel_pytree(params)
    point = _real("params", vector).astype(working_dtype(vector.dtype))

    def flat(point: Array) -> Array:
        result = fn(unravel(point.astype(vector.dtype)), *args)
        with jax.numpy_dtype_promotion("standard"):
            return _real("The result of fn", ravel_pytree(result)[0]).astype(point.dtype)

    return flat, point


def _real(name: str, vector: Array) -> Array:
    if is_complex(vector.dtype):
        raise TypeError(
            f"{name} must be real, got dtype {vector.dtype}. Stack its real and imaginary parts."
        )
    return vector

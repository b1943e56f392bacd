"""Checks that what a user calls an operator is linear, and that its transpose belongs to it."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxsketch._core.arithmetic import nan_unless, norm, rescale
from jaxsketch._core.arrays import Array, stop_gradient
from jaxsketch._core.dtypes import is_complex, real_dtype
from jaxsketch._core.inputs import is_traced
from jaxsketch.operators.base import Operator, generic_vectors


def verified(name: str, A: Operator) -> Operator:
    """`A`, after trying it on four vectors. If its arrays are traced, a fault makes it all NaN."""
    if 0 in A.shape:
        return A
    transposable = A._has_transpose()
    if is_traced(A):
        nonlinear, mismatched = _compiled_faults(stop_gradient(A), transposable)
        factor = nan_unless(~(nonlinear | mismatched), jnp.ones(A.shape[1], real_dtype(A.dtype)))
        return A._scale_columns(factor)
    if A._xp is np:
        with np.errstate(all="ignore"):
            nonlinear, mismatched = _faults(A, transposable)
    else:  # Compiled ahead of time, it runs now even if the caller is being traced.
        check = _compiled_faults.lower(A, transposable).compile()
        with jax.ensure_compile_time_eval():  # A callback in it must not see the caller's trace.
            nonlinear, mismatched = check(A)
    if nonlinear:
        raise not_linear(name, f"If it is linear but less precise than {A.dtype}, lower its dtype.")
    if mismatched:
        raise ValueError(
            f"The transpose of {name} does not belong to it: y @ (A @ x) differs from "
            "(A.T @ y) @ x. A transpose takes no complex conjugate, but SciPy's rmatvec does."
        )
    return A


def not_linear(name: str, advice: str) -> ValueError:
    """The error for a function that is not linear."""
    return ValueError(
        f"{name} is not linear: it must map a x + b y to a f(x) + b f(y), and zero to zero. Move "
        f"a constant term to the right-hand side, or use js.jacobian_operator. {advice}"
    )


def _faults(A: Operator, transposable: bool) -> tuple[Array, Array]:
    """Whether A is not linear, and whether its transpose is another's. NaN counts as neither."""
    xp, (n, d), real = A._xp, A.shape, real_dtype(A.dtype)
    tolerance = np.finfo(real).eps ** 0.5
    u, v = generic_vectors(d, 2, real, xp).astype(A.dtype).T
    factor = -3j if is_complex(A.dtype) else -3
    images = A._multiply(xp.stack([u, v, 2 * u + factor * v, 0 * u], axis=1))
    first, second, combined, of_zero = images.T
    size = norm(images, None)
    excess = norm(combined - 2 * first - factor * second)
    finite = xp.isfinite(images).all()
    nonlinear = finite & ((excess > tolerance * size) | (of_zero != 0).any())
    if not transposable:
        return nonlinear, xp.zeros((), bool)
    # With y along A u, both sides are as large as they can be, so a small mismatch stands out.
    y = rescale(first.conj(), 1 / xp.where(size == 0, 1, size))
    y += generic_vectors(n, 1, real, xp)[:, 0].astype(A.dtype) * n**-0.5 / 4
    back = A._multiply_transposed(y[:, None])
    gaps = (y[:, None] * images[:, :2]).sum(axis=0) - (back * xp.stack([u, v], axis=1)).sum(axis=0)
    return nonlinear, finite & (norm(gaps) > tolerance * (size + norm(back, None)))


_compiled_faults = jax.jit(_faults, static_argnums=1)


def has_nonlinear_step(function: Callable[[Array], Array], x: Any) -> bool:
    """Whether the program itself shows it, as for a clip that small vectors would not reach."""

    def slope(point: Array, direction: Array) -> Array:
        return jax.jvp(function, (point,), (direction,))[1]

    def transposed(point: Array) -> Array:
        return jax.linear_transpose(function, point)(function(point))

    points = jax.ShapeDtypeStruct((2, *x.shape), x.dtype)
    return (
        not _traces(transposed, x)
        and _traces(slope, x, x)
        and not _traces(jax.vmap(slope, (0, None), None), points, x)
    )


def _traces(function: Callable[..., Any], *arguments: Any) -> bool:
    try:
        jax.eval_shape(function, *arguments)
    except (AssertionError, NotImplementedError, TypeError, ValueError):
        return False
    return True

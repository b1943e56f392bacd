"""What a sketch of a given size will cost in accuracy, and what one has cost."""

import functools
import math
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import nan_unless, norm, rescale
from jaxsketch._core.checks import static_int
from jaxsketch._core.dtypes import working_dtype
from jaxsketch._core.inputs import as_array
from jaxsketch.applications.estimate import as_solution
from jaxsketch.solvers.solution import Solution

# Enough to narrow the whole exponent range of float64 to its rounding error.
_BISECTIONS = 64
# Stands for the logarithm of zero. A true infinity would make the derivative NaN.
_LOG_ZERO = -1e4


def predicted_excess_loss(d: int, m: int) -> float:
    """The mean of L(x)/L(x*) - 1 for sketch-and-solve, d / (m - d - 1), where L is ‖Ax - b‖².

    It does not depend on A or b. It is exact for `gaussian` with real data, and holds up to a
    factor 1 + Õ(1/√d) for `less` (Dereziński 2023, Theorem 7). Row sampling can be far worse.

    Args:
        d: The rank of A.
        m: The number of rows in the sketch. Below d + 2 the mean is infinite.

    Examples:
        >>> js.predicted_excess_loss(10, 1011)
        0.01
    """
    d = static_int("d", d, minimum=0)
    return d / (static_int("m", m, minimum=d + 2) - d - 1)


def leave_one_out_loss(fit: Solution) -> Array:
    """Estimates the loss ‖A x - b‖² of a one-pass solution from its sketch alone, in O(md).

    The sketch's own residual e is too small, because x was fitted to it. This is Σ (eᵢ/(1 - hᵢ))²,
    with h the leverages of the sketch (Dereziński 2023, Lemma 21). If the rows of the sketch are
    independent, its mean is the mean loss of a sketch with m - 1 rows. It includes the weights,
    and not the ridge term.

    Args:
        fit: From `sketched_lstsq` or `sketch_and_solve`. If the solver measured the residual on
            all of A, the result is its square.

    Returns:
        The estimate for each right-hand side, or NaN unless `fit.ok`.

    Examples:
        >>> A, b = jnp.ones((10_000, 1)), jnp.tile(jnp.array([0.0, 2.0]), 5000)
        >>> fit = js.sketched_lstsq(jax.random.key(0), A, b, m=2000)
        >>> bool(abs(js.leave_one_out_loss(fit) / 10_000 - 1) < 0.15)
        True
    """
    fit = as_solution("fit", fit)
    length, noise = fit.residual_norm, fit._errors.noise
    if noise is not None:
        spare = 1 - noise.leverages
        # A row of leverage one decides its own prediction, and says nothing about the loss.
        informative = spare > jnp.finfo(spare.dtype).eps ** 0.5
        held_out = rescale(noise.residuals, 1 / jnp.where(informative, spare, 1)[:, None])
        length = jnp.where(jnp.all(informative), norm(held_out) * noise.unit, jnp.inf)
    return nan_unless(fit.ok, length**2).reshape(fit.residual_norm.shape)


def predicted_low_rank_error(singular_values: Any, m: int) -> Array:
    """The mean of ‖A - A P‖²_F, where P projects on the rows of a sketch S A with m rows.

    That is the error of `randomized_svd(key, A, m, oversample=0, power_iterations=0)`. The
    prediction is m λ, where Σ s² / (s² + λ) = m (Dereziński 2023, Eq. 3). For `gaussian` and
    `less` its relative error is Õ(1/√r), with r = ‖A‖²_F / ‖A‖² and m at most r/2.

    Args:
        singular_values: All the singular values s of A, in any order.
        m: The number of rows in the sketch.

    Returns:
        A scalar: zero if m reaches the rank, and NaN if a value is negative or not finite.

    Examples:
        >>> round(float(js.predicted_low_rank_error(jnp.ones(100), 30)), 2)
        70.0
    """
    s, m = as_array("singular_values", singular_values), static_int("m", m)
    if s.ndim != 1 or jnp.iscomplexobj(s):
        raise ValueError(
            f"singular_values must be a real vector, got {s.dtype} of shape {s.shape}. "
            "For a matrix A, pass jnp.linalg.svdvals(A)."
        )
    return _low_rank_error(s.astype(working_dtype(s.dtype)), m)


@functools.partial(jax.jit, static_argnums=1)
def _low_rank_error(s: Array, m: int) -> Array:
    valid = jnp.all(jnp.isfinite(s) & (s >= 0))
    s = -jnp.sort(-jnp.pad(s, (0, max(m + 1 - len(s), 0))))
    logs = jnp.where(s > 0, 2 * jnp.log(jnp.where(s > 0, s, 1)), _LOG_ZERO)

    def balance(level: Array) -> Array:
        # What the tail adds to the sum, against what the first m terms lack: nothing cancels.
        tail = jax.nn.logsumexp(jax.nn.log_sigmoid(logs[m:] - level))
        return tail - jax.nn.logsumexp(jax.nn.log_sigmoid(level - logs[:m]))

    def bisect(balance: Any, _: Array) -> Array:
        def halve(_: Array, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) / 2
            above = balance(middle) > 0
            return jnp.where(above, middle, ends[0]), jnp.where(above, ends[1], middle)

        # The error lies between the optimal one and ‖A‖²_F.
        ends = logs[m] - math.log(m), jax.nn.logsumexp(logs)
        return jax.lax.fori_loop(0, _BISECTIONS, halve, ends)[0]

    level = jax.lax.custom_root(balance, logs[m], bisect, lambda g, y: y / g(jnp.ones_like(y)))
    return nan_unless(valid, m * jnp.exp(level))

"""Hard thresholding of a solution that is expected to be sparse."""

import jax.numpy as jnp

from jaxsketch._core.checks import static_int
from jaxsketch.applications.estimate import Estimate, as_solution, to_estimate
from jaxsketch.solvers.solution import Solution


def top_k(fit: Solution, k: int) -> Estimate:
    """Keeps the k coefficients of largest modulus for each right-hand side, and zeroes the rest.

    A dense sketch spreads its error evenly over all d coefficients. If x* has at most k non-zeros,
    the result is within √(5k) ‖x - x*‖∞ of it in the 2-norm: up to a logarithm, √(k/d) times the
    error of x (Price, Song and Woodruff 2017). Coefficients are compared as they are, so the
    columns of A should have similar norms.

    Args:
        fit: A `Solution`.
        k: How many coefficients to keep, at most d. Ties go to the lower index.

    Returns:
        An `Estimate` of x*. Its bound holds whether or not x* is sparse.

    Examples:
        >>> A = jax.random.normal(jax.random.key(0), (5000, 4))
        >>> b = 3 * A[:, 2] + jnp.sin(jnp.arange(5000.0))
        >>> fit = js.sketched_lstsq(jax.random.key(1), A, b, m=200)
        >>> jnp.flatnonzero(js.top_k(fit, 1).value).tolist()
        [2]
    """
    fit = as_solution("fit", fit)
    k = static_int("k", k, minimum=0, maximum=len(fit.x))
    kept = jnp.argsort(jnp.argsort(-jnp.abs(fit.x), axis=0), axis=0) < k
    bound = fit.error_bound + jnp.where(kept, 0, jnp.abs(fit.x))
    return to_estimate(jnp.where(kept, fit.x, 0), bound, fit.status, fit.guaranteed)

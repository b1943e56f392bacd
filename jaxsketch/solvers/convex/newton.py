"""A Newton step along the entries where the convex term is smooth.

Gradient steps crawl along a narrow valley, such as that of an intercept beside a column of years,
and in float32 they round to nothing. Once they have found the support, this crosses the valley.
"""

import jax
import jax.numpy as jnp
from jax import Array

from jaxsketch._core.arithmetic import adjoint, dot, rescale
from jaxsketch.kernels.cholesky import inverse_cholesky_or_zeros
from jaxsketch.linalg.rounding import rank_cutoff
from jaxsketch.solvers.convex.proximal import Frame, Hessian, Minimum, Term, length

# A squared pivot below this, or at rounding level, may belong to dependent columns.
_LEAST_PIVOT = 1e-11


def newton_step(
    hessian: Hessian, found: Minimum, slope: Array, term: Term, frame: Frame
) -> tuple[Array, Array]:
    """The step from `found.u`, and the length that the whole of it has in the Hessian's norm.

    Both are zero where the smooth entries have a singular Hessian, or it is not at hand.
    """
    if not hessian.is_gram:
        return jnp.zeros_like(slope), jnp.zeros_like(frame.unit)
    sizes = jnp.sqrt(hessian.diagonal)
    unit = rescale(hessian.matrix, 1 / (sizes * sizes.T))
    least = _LEAST_PIVOT + rank_cutoff(sizes.dtype)

    def solve(column: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        free, slope, damping = column
        diagonal = jnp.where(free, damping / hessian.diagonal[:, 0], 1).astype(unit.dtype)
        gram = jnp.where(free[:, None] & free[None, :], unit, 0) + jnp.diag(diagonal)
        inverse = inverse_cholesky_or_zeros(gram)
        inverse = jnp.where(jnp.all(jnp.abs(inverse.diagonal()) < least**-0.5), inverse, 0)
        whitened = dot(inverse, jnp.where(free, slope, 0))
        return whitened, dot(adjoint(inverse), whitened)

    # A column of zeros would make the Hessian singular, and has no slope.
    free = term.smooth_entries(found.u, found.normal) & (unit.diagonal() != 0)[:, None]
    whitened, step = jax.lax.map(solve, (free.T, rescale(slope, 1 / sizes).T, hessian.damping[0]))
    return term.shortened(found.u, rescale(step.T, -1 / sizes), frame), length(whitened.T)

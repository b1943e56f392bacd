"""How good an approximate least-squares solution is, from its residual and a preconditioner."""

import numpy as np

from jaxsketch._core.arithmetic import adjoint, nonzero, squared_norms
from jaxsketch._core.arrays import Array, namespace
from jaxsketch.kernels import normal
from jaxsketch.kernels.control import while_loop
from jaxsketch.kernels.products import multiply
from jaxsketch.linalg.cholesky_qr import damped_whitener
from jaxsketch.linalg.normal_equations import Iterate, NormalEquations
from jaxsketch.linalg.rounding import epsilon

# A backward error of this many epsilons counts as converged.
STABLE = 8
# Right-hand sides whose shifts are within this ratio share a factorisation. That raises their
# estimates by at most its square root.
_SHIFT_RATIO = 1.5


def karlson_walden(system: NormalEquations, point: Iterate) -> tuple[Array, Array]:
    """Estimates the backward error, relative to ‖b‖ and to ‖A‖_F with unit columns.

    The estimate is ‖(AᴴA + shift I)^(-1/2) Aᴴr‖ / size, where size² = ‖b‖² + ‖A‖²‖x‖² and
    shift = ‖A‖²‖r‖² / size². The preconditioner stands in for AᴴA.

    Returns:
        The estimate, and its ratio to what an error of one epsilon in x would cause.
    """
    xp, length = namespace(point.x), system.size(point.x)
    columns = xp.maximum((system.factor.norms > 0).sum(), 1).astype(length.dtype)
    size = nonzero(xp.sqrt(point.target**2 + columns * length**2))
    shift = columns * (point.residual / size) ** 2
    error = _damped_norms(system.factor.unit_whitener, point.whitened, shift)
    floor = xp.where(error == 0, 1, epsilon(length.dtype) * length)
    return error / size, error * xp.sqrt(1 + shift) / floor


def _damped_norms(P: Array, W: Array, shifts: Array) -> Array:
    """‖(I + shift PᴴP)^(-1/2) w‖ for each column w of W and its shift."""
    xp, gram = namespace(P), normal.gram(P, None)
    trace = gram.trace().real

    def damped(shift: Array) -> Array:
        whitener = damped_whitener(P, gram, shift).astype(W.dtype, copy=False)
        return squared_norms(multiply(adjoint(W), whitener), 1) ** 0.5

    def next_group(carry: tuple[Array, Array]) -> tuple[Array, Array]:
        norms, pending = carry
        shift = xp.where(pending, shifts, np.inf).min(initial=np.inf)
        # Shifts far below 1 / trace are all as good as zero.
        later = pending & (1 + shifts * trace > _SHIFT_RATIO * (1 + shift * trace))
        return xp.where(pending, damped(shift), norms), later

    if len(shifts) == 1:
        return damped(shifts[0])
    start = shifts, ~xp.isnan(shifts)
    return while_loop(lambda carry: carry[1].any(), next_group, start, (P, W, shifts))[0]

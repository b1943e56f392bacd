"""What is proved about Gaussian sketches, to compare measurements with."""

from typing import Any

import numpy as np
import scipy.special

from jaxsketch._core.checks import describe, static_int

# What `sweep`, `smallest_m` and the plots can measure, and its name on an axis.
MEASURES = {
    "linf": "achieved ε in ℓ∞",
    "l2": "forward error in ℓ₂",
    "excess_loss": "relative excess loss",
    "distortion": "subspace distortion",
}


def require_measure(measure: Any) -> None:
    """Raises unless `measure` names one."""
    if not isinstance(measure, str) or measure not in MEASURES:
        raise ValueError(f"measure must be one of {list(MEASURES)}, got {describe(measure)}.")


def gaussian_tail(eps: Any, m: Any, d: int, *, measure: str = "linf") -> np.ndarray:
    """A proved bound on the probability that a Gaussian sketch's deviation exceeds eps.

    It holds for every real problem with d columns and one right-hand side. It is computed on the
    host, and `eps` and `m` broadcast.

    | `measure` | Law | Tight |
    |---|---|---|
    | `"linf"` | Student's t, and a union bound | nearly, for orthonormal columns |
    | `"l2"` | Fisher's F | exact for orthonormal columns |
    | `"excess_loss"` | Fisher's F | exact at full rank |
    | `"distortion"` | Davidson and Szarek's bound | in where the tail begins |

    Args:
        eps: The threshold.
        m: The number of rows in the sketch.
        d: The number of columns of A.
        measure: As in `sweep`.

    Examples:
        >>> round(float(js.montecarlo.gaussian_tail(0.5, 342, 8)), 3)
        0.011
    """
    require_measure(measure)
    d, eps, m = static_int("d", d), np.asarray(eps, float), np.asarray(m, float)
    if not (np.all(eps >= 0) and np.all(m >= 1)):
        raise ValueError(f"eps must be at least 0 and m at least 1, got eps={eps} and m={m}.")
    dof = np.maximum(m - d + 1, 1)
    if measure == "distortion":
        tail = 2 * np.exp(-(np.maximum(eps * np.sqrt(m) - np.sqrt(d), 0) ** 2) / 2)
    elif measure == "linf":
        tail = 2 * d * scipy.special.stdtr(dof, -eps * np.sqrt(dof / d))
    else:
        tail = scipy.special.fdtrc(d, dof, (eps**2 if measure == "l2" else eps) * dof / d)
    return np.where(m < d, 1.0, np.minimum(tail, 1))

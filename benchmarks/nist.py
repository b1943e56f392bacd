"""NIST's nonlinear regression sets: how often `nonlinear_lstsq` and SciPy reach six digits.

The sets are read from the folder `nist-nonlinear` in the one that JAXSKETCH_DATA names.
"""

import argparse
import functools
import os
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import harness
import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jaxsketch as js

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import nist_nonlinear

DIGITS = 6
# Beyond the default sketch's 1,024 rows, and as many for every set.
REPEATED_ROWS = 4096
TIGHT = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "max_nfev": 2000}

# Maps the residual function, a start and the data to parameters, and whether it claims success.
Solver = Callable[..., tuple[Any, bool]]


def ours(residuals: Callable[..., Any], start: np.ndarray, *data: Any) -> tuple[Any, bool]:
    fit = js.nonlinear_lstsq(jax.random.key(0), residuals, start, *data, progress=False)
    return fit.params, bool(fit.ok)


def with_scipy(residuals: Callable[..., Any], start: np.ndarray, *data: Any, **options: Any) -> Any:
    def jacobian(b: np.ndarray, *data: Any) -> np.ndarray:
        """Exact. SciPy's own complex steps are too long for small parameters."""
        return np.transpose([residuals(b + 1e-60j * e, *data).imag * 1e60 for e in np.eye(len(b))])

    with np.errstate(all="ignore"):
        fit = scipy.optimize.least_squares(residuals, start, jacobian, args=data, **options)
    return fit.x, fit.success


def runs(solver: Solver, xp: Any, paths: list[Path], rows: int) -> list[tuple[bool, bool]]:
    """For each set and start, whether the digits were reached, and whether it claimed success."""
    found = []
    for path in paths:
        residuals, starts, certified, x, y = nist_nonlinear.read(path, xp)
        copies = max(-(-rows // len(y)), 1)
        for start in starts:
            params, claim = solver(residuals, start, np.tile(x, (copies, 1)), np.tile(y, copies))
            found.append((nist_nonlinear.digits(params, certified) >= DIGITS, claim))
    return found


def main() -> None:
    argparse.ArgumentParser(description=__doc__).parse_args()
    paths = sorted(Path(os.environ.get("JAXSKETCH_DATA", ""), "nist-nonlinear").glob("*.dat"))
    if not paths:
        print("Skipped: JAXSKETCH_DATA names no folder with nist-nonlinear in it.")
        return
    solvers: dict[str, tuple[Solver, Any]] = {"`nonlinear_lstsq`": (ours, jnp)}
    for method in ("trf", "dogbox", "lm"):
        solver = functools.partial(with_scipy, method=method)
        solvers[f"SciPy's `{method}`"] = solver, np
        solvers[f"SciPy's `{method}`, tight"] = functools.partial(solver, **TIGHT), np
    table = []
    for name, (solver, xp) in solvers.items():
        given, repeated = (runs(solver, xp, paths, rows) for rows in (0, REPEATED_ROWS))
        table.append(
            {
                "Solver": name,
                "As given": sum(hit for hit, _ in given),
                "Rows repeated": sum(hit for hit, _ in repeated),
                "Misses that claim success": sum(ok and not hit for hit, ok in given + repeated),
            }
        )
    harness.publish(
        "nist",
        harness.table(table),
        f"Runs out of {2 * len(paths)} in which every parameter has {DIGITS} certified digits: "
        f"{len(paths)} of NIST's nonlinear regression sets, from both starting points, in float64. "
        f"Rows are repeated to at least {REPEATED_ROWS:,}, so that they are sketched. SciPy's "
        "`least_squares` has exact Jacobians. All options are the defaults, but for the tight "
        f"runs, whose tolerances are {TIGHT['ftol']}, with {TIGHT['max_nfev']:,} evaluations.",
    )


if __name__ == "__main__":
    main()

"""One-pass least squares on real data, with each coefficient's bound beside its exact value.

The data is the RAND Health Insurance Experiment (public domain), as statsmodels ships it: visits
to a doctor, explained by insurance plan and health.
"""

import jax
import numpy as np
from statsmodels.datasets import randhie

import jaxsketch as js


def main() -> None:
    data = randhie.load_pandas()
    A, b = data.exog.assign(intercept=1.0), data.endog

    fit = js.sketched_lstsq(jax.random.key(0), A, b, eps=0.25, delta=0.01)
    exact = np.linalg.lstsq(A, b)[0]

    print(f"Kernels: {js.kernel_info()}")
    print(f"Sketched {len(A):,} rows to {fit.m:,}. Status: {js.Status(int(fit.status)).name}\n")
    print(f"{'coefficient':<12}{'sketched':>10}{'bound':>10}{'exact':>10}")
    for name, value, bound, truth in zip(A.columns, fit.x, fit.error_bound, exact, strict=True):
        print(f"{name:<12}{value:>10.4f}{bound:>10.4f}{truth:>10.4f}")
    within = int(np.sum(np.abs(fit.x - exact) <= fit.error_bound))
    print(f"\n{within} of {len(exact)} coefficients are within their bounds.")


if __name__ == "__main__":
    main()

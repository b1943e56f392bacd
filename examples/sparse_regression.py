"""Three ways to use a sparse or constrained solution: the Lasso, a projection and thresholding."""

import argparse

import jax
import numpy as np
import optax
from sklearn.linear_model import Lasso

import jaxsketch as js


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a smaller problem, and fewer solvers")
    quick = parser.parse_args().quick
    n, d, k = (4096, 128, 4) if quick else (65_536, 512, 8)
    rng, key = np.random.default_rng(0), jax.random.key(0)
    A = rng.standard_normal((n, d), np.float32)
    truth = np.where(np.arange(d) < k, 1, 0).astype(np.float32)
    b = A @ truth + rng.standard_normal(n, np.float32)

    alpha = 0.2
    exact = Lasso(alpha, fit_intercept=False, tol=1e-6).fit(A, b).coef_
    best = np.linalg.norm(A @ exact - b)
    fit = js.sketched_lasso(key, A, b, m=d * 3 // 4, radius=np.abs(exact).sum())
    print(f"Lasso on {fit.m} rows, fewer than the {d} columns. ok: {fit.ok}")
    print(f"  loss: {(fit.residual_norm / best) ** 2:.3f} times the optimum")
    if not quick:
        fit = js.sketched_lasso(key, A, b, m=fit.m, penalty=2 * n * alpha, refine=True)
        print(f"  refined, and {np.abs(fit.x - exact).max():.0e} from scikit-learn. ok: {fit.ok}")

    fit = js.sketched_lstsq(key, A, b, m=4 * d)
    before, after = (np.linalg.norm(x - truth) for x in (fit.x, js.top_k(fit, k).value))
    print(f"Plain least squares has error {before:.3f}, and its top {k} coefficients {after:.3f}.")
    print(f"  ratio: {after / before:.3f}, where √(k/d) = {(k / d) ** 0.5:.3f}")
    if quick:
        return

    simplex = jax.tree_util.Partial(optax.projections.projection_simplex, scale=float(k))
    fit = js.sketched_constrained_lstsq(key, A, b, simplex, m=4 * d)
    print(f"Non-negative coefficients that sum to {fit.x.sum():.3f}. ok: {fit.ok}")
    print(f"  error: {np.linalg.norm(fit.x - truth):.3f}")


if __name__ == "__main__":
    main()

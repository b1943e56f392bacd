"""What else one sketch of real data gives: labels, covariances, the loss and the pseudoinverse.

The data is the RAND Health Insurance Experiment (public domain), as statsmodels ships it.
"""

import argparse

import jax
import numpy as np
from statsmodels.datasets import randhie

import jaxsketch as js

KEY, ROWS = jax.random.key(0), 4000


def classification(A: np.ndarray, labels: np.ndarray) -> None:
    result = js.classify(js.sketched_classifier(KEY, A, labels, 4, m=ROWS, ridge=1.0), A[::10])
    weights = np.linalg.solve(A.T @ A + np.eye(A.shape[1]), A.T @ np.eye(4)[labels])
    agrees = np.asarray(result.labels) == (A[::10] @ weights).argmax(1)
    certain = np.asarray(result.certain)
    print(f"Labels that match the exact model's: {agrees.mean():.1%} of all,")
    print(f"  and {agrees[certain].mean():.1%} of the {certain.mean():.1%} marked as certain")


def loss(A: np.ndarray, b: np.ndarray) -> None:
    fit = js.sketched_lstsq(KEY, A, b, m=ROWS)
    best, reached = np.linalg.lstsq(A, b)[1][0], np.sum((A @ np.asarray(fit.x) - b) ** 2)
    predicted = js.predicted_excess_loss(A.shape[1], ROWS)
    print(f"Excess loss: {reached / best - 1:.4f}, and {predicted:.4f} predicted on average")
    print(f"Loss: {reached:,.0f}, and {js.leave_one_out_loss(fit):,.0f} from the sketch alone")


def show(name: str, estimate: js.Estimate, exact: np.ndarray) -> None:
    """Prints the largest entry."""
    at = np.unravel_index(np.abs(exact).argmax(), exact.shape)
    value, bound = np.asarray(estimate.value)[at], np.asarray(estimate.error_bound)[at]
    print(f"{name}: {value:.3g} ± {bound:.2g}, exactly {exact[at]:.3g}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="only the labels and the covariance")
    data = randhie.load_pandas()
    A, visits = data.exog.assign(intercept=1.0).to_numpy(), data.endog.to_numpy()
    # Self-rated health (excellent, good, fair or poor), from everything else.
    health = ["hlthg", "hlthf", "hlthp"]
    others = data.data.drop(columns=health).assign(intercept=1.0).to_numpy()
    classification(others, (data.exog[health].to_numpy() @ [1, 2, 3]).astype(int))
    show("Covariance", js.sketched_covariance(KEY, A, m=ROWS), A.T @ A)
    if parser.parse_args().quick:
        return
    loss(A, visits)
    show("Its inverse", js.sketched_inverse_covariance(KEY, A, m=ROWS), np.linalg.inv(A.T @ A))
    # How much each person's visits move the coefficient of poor health, which few people report.
    # The bound is additive, and here as large as the largest entry: see docs/applications.md.
    row = data.exog.columns.get_loc("hlthp")
    show("Pseudoinverse", js.sketched_pinv(KEY, A, rows=row, m=ROWS), np.linalg.pinv(A)[row])


if __name__ == "__main__":
    main()

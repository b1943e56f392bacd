"""The exports of the solvers for the papers' applications."""

from jaxsketch.solvers.classifier import Classification, classify, sketched_classifier
from jaxsketch.solvers.constrained import sketched_constrained_lstsq
from jaxsketch.solvers.covariance import sketched_covariance, sketched_inverse_covariance
from jaxsketch.solvers.estimate import Estimate
from jaxsketch.solvers.lasso import sketched_lasso
from jaxsketch.solvers.predictions import (
    leave_one_out_loss,
    predicted_excess_loss,
    predicted_low_rank_error,
)
from jaxsketch.solvers.pseudoinverse import sketched_pinv
from jaxsketch.solvers.randomized_svd import TruncatedSVD, randomized_svd
from jaxsketch.solvers.top_k import top_k

__all__ = [
    "Classification",
    "Estimate",
    "TruncatedSVD",
    "classify",
    "leave_one_out_loss",
    "predicted_excess_loss",
    "predicted_low_rank_error",
    "randomized_svd",
    "sketched_classifier",
    "sketched_constrained_lstsq",
    "sketched_covariance",
    "sketched_inverse_covariance",
    "sketched_lasso",
    "sketched_pinv",
    "top_k",
]

"""Randomized sketching in JAX."""

from jaxsketch import _released as _released
from jaxsketch import montecarlo, streaming
from jaxsketch._core.status import Status
from jaxsketch.applications.classifier import Classification, classify, sketched_classifier
from jaxsketch.applications.constrained import sketched_constrained_lstsq
from jaxsketch.applications.covariance import sketched_covariance, sketched_inverse_covariance
from jaxsketch.applications.estimate import Estimate
from jaxsketch.applications.lasso import sketched_lasso
from jaxsketch.applications.predictions import (
    leave_one_out_loss,
    predicted_excess_loss,
    predicted_low_rank_error,
)
from jaxsketch.applications.pseudoinverse import sketched_pinv
from jaxsketch.applications.top_k import top_k
from jaxsketch.kernels.backend import KernelInfo, kernel_info, use_kernels
from jaxsketch.kernels.fwht import fwht
from jaxsketch.operators.base import Operator
from jaxsketch.operators.functions import hessian_operator, jacobian_operator, operator
from jaxsketch.operators.kernel_matrix import kernel_operator
from jaxsketch.operators.products import KhatriRao, Kronecker
from jaxsketch.optim.gauss_newton import gauss_newton_curvature
from jaxsketch.optim.linear import linear_curvature
from jaxsketch.optim.minimize import Minimum, minimize, nonlinear_lstsq
from jaxsketch.optim.newton import scale_by_sketched_newton, sketched_newton
from jaxsketch.optim.residuals import residual_curvature
from jaxsketch.optim.state import Safeguard, SketchedNewtonState
from jaxsketch.sketches.ams import ams
from jaxsketch.sketches.base import Sketch
from jaxsketch.sketches.fjlt import fjlt
from jaxsketch.sketches.gaussian import gaussian
from jaxsketch.sketches.less import less, leverage_sampling
from jaxsketch.sketches.leverage import approximate_leverage_scores, leverage_scores
from jaxsketch.sketches.rademacher import rademacher
from jaxsketch.sketches.row_counts import embedding_rows, linf_rows, paper_rows
from jaxsketch.sketches.sparse_sign import count_sketch, sparse_sign
from jaxsketch.sketches.sparsified import less_uniform, sparsified, uniform_sampling
from jaxsketch.sketches.srct import srct
from jaxsketch.sketches.srft import srft
from jaxsketch.sketches.srht import mixed_srht, srht
from jaxsketch.sketches.tensor import tensor_srct, tensor_srht
from jaxsketch.solvers.low_rank.qr import QR, PivotedQR, qr
from jaxsketch.solvers.low_rank.randomized_eigh import Eigenpairs, randomized_eigh
from jaxsketch.solvers.lstsq import lstsq
from jaxsketch.solvers.preconditioner import Preconditioner, preconditioner
from jaxsketch.solvers.psd.approximation import Nystrom
from jaxsketch.solvers.psd.nystrom import nystrom
from jaxsketch.solvers.psd.pivoted_cholesky import pivoted_cholesky
from jaxsketch.solvers.psd.solve import PSDSolution, solve_psd
from jaxsketch.solvers.randomized_svd import TruncatedSVD, randomized_svd
from jaxsketch.solvers.sketched_lstsq import sketch_and_solve, sketched_lstsq
from jaxsketch.solvers.solution import Solution

__version__ = "0.2.0"

__all__ = [
    "QR",
    "Classification",
    "Eigenpairs",
    "Estimate",
    "KernelInfo",
    "KhatriRao",
    "Kronecker",
    "Minimum",
    "Nystrom",
    "Operator",
    "PSDSolution",
    "PivotedQR",
    "Preconditioner",
    "Safeguard",
    "Sketch",
    "SketchedNewtonState",
    "Solution",
    "Status",
    "TruncatedSVD",
    "ams",
    "approximate_leverage_scores",
    "classify",
    "count_sketch",
    "embedding_rows",
    "fjlt",
    "fwht",
    "gauss_newton_curvature",
    "gaussian",
    "hessian_operator",
    "jacobian_operator",
    "kernel_info",
    "kernel_operator",
    "leave_one_out_loss",
    "less",
    "less_uniform",
    "leverage_sampling",
    "leverage_scores",
    "linear_curvature",
    "linf_rows",
    "lstsq",
    "minimize",
    "mixed_srht",
    "montecarlo",
    "nonlinear_lstsq",
    "nystrom",
    "operator",
    "paper_rows",
    "pivoted_cholesky",
    "preconditioner",
    "predicted_excess_loss",
    "predicted_low_rank_error",
    "qr",
    "rademacher",
    "randomized_eigh",
    "randomized_svd",
    "residual_curvature",
    "scale_by_sketched_newton",
    "sketch_and_solve",
    "sketched_classifier",
    "sketched_constrained_lstsq",
    "sketched_covariance",
    "sketched_inverse_covariance",
    "sketched_lasso",
    "sketched_lstsq",
    "sketched_newton",
    "sketched_pinv",
    "solve_psd",
    "sparse_sign",
    "sparsified",
    "srct",
    "srft",
    "srht",
    "streaming",
    "tensor_srct",
    "tensor_srht",
    "top_k",
    "uniform_sampling",
    "use_kernels",
]

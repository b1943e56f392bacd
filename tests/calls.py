"""One call of every public function that takes a key, for the tests that cover them all."""

import math

import jax.numpy as jnp
import numpy as np
import optax

import jaxsketch as js
from jaxsketch import montecarlo as mc

N, D, M = 600, 4, 200


def _factors(A):
    n = np.shape(A)[0]
    return math.gcd(n, 5), n // math.gcd(n, 5)


FAMILIES = {
    name: getattr(js, name)
    for name in (
        *("gaussian", "rademacher", "ams"),
        *("srht", "mixed_srht", "srft", "srct", "fjlt"),
        *("count_sketch", "sparse_sign"),
        *("sparsified", "less", "less_uniform", "leverage_sampling", "uniform_sampling"),
    )
} | {
    "tensor_srht": lambda key, m, A: js.tensor_srht(key, m, _factors(A)),
    "tensor_srct": lambda key, m, A: js.tensor_srct(key, m, _factors(A)),
}


def newton_step(optimizer, key, A, b, m):
    def objective(w, inputs, targets):
        return optax.l2_loss(inputs @ w, targets).mean()

    A, b = jnp.asarray(A, float), jnp.asarray(b, float)
    opt, w = optimizer(key, js.linear_curvature(optax.l2_loss), m=m), jnp.zeros(D)
    grad = -b @ A / N
    return opt.update(grad, opt.init(w), w, value_fn=objective, inputs=A, targets=b)[0]


def streamed(key, A, b, m):
    return js.streaming.solve(js.streaming.update(js.streaming.init(key, N, D, m=m), A, b))


def inside_a_box(x):
    return jnp.clip(x, -10, 10)


# Each takes (key, A, b, m).
SOLVERS = {
    "sketched_lstsq": lambda key, A, b, m: js.sketched_lstsq(key, A, b, m=m),
    "sketch_and_solve": lambda key, A, b, m: js.sketch_and_solve(js.srht(key, m, N), A, b),
    "lstsq": lambda key, A, b, m: js.lstsq(key, A, b, m=m),
    "preconditioner": lambda key, A, b, m: js.preconditioner(key, A, m=m).solve(b),
    "sketched_lasso": lambda key, A, b, m: js.sketched_lasso(key, A, b, m=m, radius=100.0),
    "sketched_constrained_lstsq": lambda key, A, b, m: js.sketched_constrained_lstsq(
        key, A, b, inside_a_box, m=m
    ),
    "streaming": streamed,
}
OTHERS = {
    "sketched_classifier": lambda key, A, b, m: js.sketched_classifier(
        key, A, jnp.arange(len(b)) % 2, 2, m=m
    ),
    "sketched_covariance": lambda key, A, b, m: js.sketched_covariance(key, A, m=m),
    "sketched_inverse_covariance": lambda key, A, b, m: js.sketched_inverse_covariance(key, A, m=m),
    "sketched_pinv": lambda key, A, b, m: js.sketched_pinv(key, A, rows=[0], m=m),
    "randomized_svd": lambda key, A, b, m: js.randomized_svd(key, A, 1, oversample=1),
    "approximate_leverage_scores": lambda key, A, b, m: js.approximate_leverage_scores(key, A),
    "sketched_newton": lambda *args: newton_step(js.sketched_newton, *args),
    "scale_by_sketched_newton": lambda *args: newton_step(js.scale_by_sketched_newton, *args),
    "linf_deviations": lambda key, A, b, m: mc.linf_deviations(key, A, b, m, 3),
    "l2_deviations": lambda key, A, b, m: mc.l2_deviations(key, A, b, m, 3),
    "excess_losses": lambda key, A, b, m: mc.excess_losses(key, A, b, m, 3),
    "inversion_bias": lambda key, A, b, m: mc.inversion_bias(key, A, m, 3),
    "jl_moments": lambda key, A, b, m: mc.jl_moments(key, b, m, 3),
}
CALLS = (
    {name: lambda key, A, b, m, f=f: f(key, m, A) @ A for name, f in FAMILIES.items()}
    | SOLVERS
    | OTHERS
)
# These take no matrix of N rows and no m, so only the tests of keys and of lowering cover them.
OF_OTHER_SHAPES = {
    "qr": lambda key, A, b, m: js.qr(key, A, pivoting=True),
    "nystrom": lambda key, A, b, m: js.nystrom(key, A.T @ A, 2),
    "pivoted_cholesky": lambda key, A, b, m: js.pivoted_cholesky(key, A.T @ A, 2),
    "solve_psd": lambda key, A, b, m: js.solve_psd(key, A.T @ A, b[:D], rank=2),
    "randomized_eigh": lambda key, A, b, m: js.randomized_eigh(key, A.T @ A, 1),
    "nonlinear_lstsq": lambda key, A, b, m: js.nonlinear_lstsq(
        key, lambda w, A, b: A @ w - b, jnp.zeros(D), A, b
    ),
}
WITHOUT_M = {"randomized_svd", "approximate_leverage_scores"}

"""Nonlinear least squares by sketched Gauss-Newton, against L-BFGS and Adam.

It separates three exponential decays in simulated measurements. Their columns in the Jacobian are
nearly parallel, which is what makes this fit slow for methods that see only gradients.
"""

import jax
import jax.numpy as jnp
import optax
from _convergence import read_arguments, report, train

import jaxsketch as js

Params = dict[str, jax.Array]


def model(params: Params, times: jax.Array) -> jax.Array:
    return jnp.exp(-times[:, None] * jnp.exp(params["log_rates"])) @ params["sizes"]


def objective(params: Params, inputs: jax.Array, targets: jax.Array) -> jax.Array:
    return optax.l2_loss(model(params, inputs), targets).mean()


def main() -> None:
    arguments = read_arguments(__doc__)
    jax.config.update("jax_enable_x64", True)
    noise_key, key = jax.random.split(jax.random.key(0))
    times, many = jnp.linspace(0, 4, 50_000), 30 if arguments.quick else 1000
    truth = {"sizes": jnp.array([1.0, 2.0, 1.5]), "log_rates": jnp.log(jnp.array([0.7, 2.0, 5.0]))}
    measured = model(truth, times) + 1e-3 * jax.random.normal(noise_key, times.shape)
    data = {"inputs": times, "targets": measured}
    start = {"sizes": jnp.ones(3), "log_rates": jnp.array([-2.0, 0.0, 2.0])}

    newton = js.sketched_newton(key, js.gauss_newton_curvature(model, optax.l2_loss))
    adam = optax.adam(optax.cosine_decay_schedule(0.1, many))
    curves = {
        "sketched Newton": train(newton, objective, start, 30, **data),
        "L-BFGS": train(optax.lbfgs(), objective, start, many // 8, **data),
        "Adam": train(adam, objective, start, many, **data),
    }
    report("newton_curve_fit", curves, arguments.figures, gap=True)


if __name__ == "__main__":
    main()

"""Logistic regression by sketched Newton, against L-BFGS and Adam.

The data is the RAND Health Insurance Experiment (public domain), as statsmodels ships it: whether
a person saw a doctor, from nine standardised variables and all their products in pairs.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax
from _convergence import read_arguments, report, train
from statsmodels.datasets import randhie

import jaxsketch as js

L2 = 1e-6


def load() -> dict[str, jax.Array]:
    data = randhie.load_pandas()
    columns = ((data.exog - data.exog.mean()) / data.exog.std()).assign(one=1.0).to_numpy()
    first, second = np.triu_indices(columns.shape[1])
    X = columns[:, first] * columns[:, second]
    return {"inputs": jnp.asarray(X), "targets": jnp.asarray(data.endog.to_numpy() > 0)}


def objective(w: jax.Array, inputs: jax.Array, targets: jax.Array) -> jax.Array:
    return optax.sigmoid_binary_cross_entropy(inputs @ w, targets).mean() + L2 / 2 * w @ w


def main() -> None:
    arguments = read_arguments(__doc__)
    jax.config.update("jax_enable_x64", True)
    data = load()
    w, many = jnp.zeros(data["inputs"].shape[1]), 30 if arguments.quick else 600

    curvature = js.linear_curvature(optax.sigmoid_binary_cross_entropy)
    newton = js.sketched_newton(jax.random.key(0), curvature, damping=L2)
    curves = {
        "sketched Newton": train(newton, objective, w, 12, **data),
        "L-BFGS": train(optax.lbfgs(), objective, w, many, **data),
        "Adam": train(
            optax.adam(optax.cosine_decay_schedule(0.03, many)), objective, w, many, **data
        ),
    }
    report("newton_logistic", curves, arguments.figures, gap=True)


if __name__ == "__main__":
    main()

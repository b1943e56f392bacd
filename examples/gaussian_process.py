"""Fits a Gaussian process mean, and tunes its length scale by the gradient of a validation loss.

The data are the visits to a doctor in the RAND Health Insurance Experiment, as statsmodels ships
them. Most of its rows repeat, so the kernel matrix is singular. It is never formed.
"""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
import optax
from statsmodels.datasets import randhie

import jaxsketch as js

NOISE = 2.0


def load(n: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """Standardised features and log visits: n rows to train on, to validate on and to test on."""
    data = randhie.load_pandas()
    table = np.c_[data.exog, np.log1p(data.endog)]
    table = np.random.default_rng(0).permutation((table - table.mean(axis=0)) / table.std(axis=0))
    return [(part[:, :-1], part[:, -1]) for part in np.split(table[: 3 * n], 3)]


def squared_error(log_length: jax.Array, train: tuple, held_out: tuple) -> tuple:
    """That of the posterior mean on held-out rows, and the solve behind it."""

    def kernel(x: jax.Array, y: jax.Array) -> jax.Array:
        return jnp.exp(-jnp.sum((x - y) ** 2) * jnp.exp(-2 * log_length) / 2)

    (X, y), (X_new, y_new) = train, held_out
    fit = js.solve_psd(jax.random.key(0), js.kernel_operator(kernel, X), y, shift=NOISE, rtol=1e-3)
    mean = js.kernel_operator(kernel, X_new, X) @ fit.x
    return jnp.mean((mean - y_new) ** 2), fit


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="fewer rows and steps")
    n, steps = (1000, 6) if parser.parse_args().quick else (6000, 12)
    train, validation, test = load(n)
    evaluate = jax.jit(jax.value_and_grad(squared_error, has_aux=True))

    optimizer = optax.adam(optax.linear_schedule(0.6, 0.1, steps), b1=0.5)
    start = log_length = jnp.log(jnp.float32(30))
    state = optimizer.init(log_length)
    print(f"{'length scale':>12}{'validation error':>18}{'rank':>6}{'iterations':>12}")
    for _ in range(steps):
        (error, fit), gradient = evaluate(log_length, train, validation)
        if not fit.ok:
            raise SystemExit(f"The solve failed: {js.Status(int(fit.status)).name}.")
        print(f"{jnp.exp(log_length):>12.2f}{error:>18.4f}{fit.rank:>6}{fit.iterations:>12}")
        update, state = optimizer.update(gradient, state)
        log_length += update

    before, after = (evaluate(value, train, test)[0][0] for value in (start, log_length))
    print(f"Test error, as a share of the variance: {before:.4f} before tuning, {after:.4f} after")


if __name__ == "__main__":
    main()

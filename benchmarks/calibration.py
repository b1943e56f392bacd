"""How often the ℓ∞ guarantee fails and `error_bound` misses, at the rows that `eps=` chooses."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from harness import publish, table

import jaxsketch as js
from jaxsketch.montecarlo import instances

KEY = jax.random.key(0)
EPS = 0.5
# (d, n, delta, trials)
SETTINGS = [(8, 4096, 0.01, 20_000), (8, 4096, 0.001, 50_000), (48, 16_384, 0.01, 2000)]


def problems(n: int, d: int) -> dict[str, tuple[jax.Array, jax.Array]]:
    return {
        "groups of 2": instances.groups(n, d, size=2),
        "groups of 4": instances.groups(n, d, size=4),
        "groups of 4 at stride 32": instances.groups(n, d, size=4, stride=32),
        "heavy tails": instances.heavy_tailed(KEY, n, d),
    }


def worst_rates(family: Callable, d: int, n: int, delta: float, trials: int) -> dict[str, str]:
    @jax.jit
    def run(A: jax.Array, b: jax.Array) -> jax.Array:
        exact = jnp.linalg.lstsq(A, b)[0]
        allowed = EPS / d**0.5 * jnp.linalg.norm(A @ exact - b) / jnp.linalg.norm(A, -2)

        def trial(key: jax.Array) -> jax.Array:
            fit = js.sketched_lstsq(key, A, b, eps=EPS, delta=delta, sketch=family)
            error = jnp.abs(fit.x - exact)
            shares = jnp.stack([jnp.max(error) / allowed, jnp.max(error / fit.error_bound)])
            return jnp.where(fit.ok, shares, jnp.inf)

        return jax.lax.map(trial, jax.random.split(KEY, trials), batch_size=100 if d < 16 else None)

    shares = np.stack([run(A, b) for A, b in problems(n, d).values()])
    fails, misses = np.mean(shares > 1, axis=1).max(axis=0)
    rows, count = (js.linf_rows(d, EPS, delta, sketch=f) for f in (family, js.gaussian))
    return {
        "Family": f"`{family.__name__}`",
        "d": str(d),
        "δ": str(delta),
        "Rows / Gaussian count": f"{rows / count:.2f}",
        "Keys": f"{trials:,}",
        "ℓ∞ bound fails": f"{fails:.4f}",
        "`error_bound` misses": f"{misses:.4f}",
        "Standard error at δ": f"{(delta * (1 - delta) / trials) ** 0.5:.4f}",
        "Median share of bound used": f"{np.median(shares[..., 1], axis=1).min():.2f}",
    }


def main() -> None:
    rows = [worst_rates(js.mixed_srht, *setting) for setting in SETTINGS]
    rows.append(worst_rates(js.srht, *SETTINGS[0]))
    names = ", ".join(problems(4096, 8))
    publish("calibration", table(rows), f"Each figure is the worst of four instances: {names}.")


if __name__ == "__main__":
    main()

"""`tail_probability` against exact laws and against brute force on the families themselves."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.stats
from harness import publish, table
from jax.tree_util import Partial

import jaxsketch as js
from jaxsketch import montecarlo as mc

KEY = jax.random.key(0)
KEYS, TRIALS = 30, 2_000_000
M, N = 24, 48


def chi_squared(S: js.Sketch) -> jax.Array:
    return M * jnp.sum((S @ jnp.ones(1)) ** 2)


def student(S: js.Sketch) -> jax.Array:
    x, y = (S @ jnp.eye(2)).T
    return M**0.5 * (x @ y) / (x @ x)


def row_sum(S: js.Sketch) -> jax.Array:
    return (S @ jnp.ones(64))[0] / 2 + 32


def collisions(S: js.Sketch) -> jax.Array:
    entries = jnp.abs(S @ jnp.eye(8))
    return jnp.sum(entries[:, 0] @ entries[:, 1:])


# (score, family, m, n, law)
EXACT = {
    "`gaussian`, chi-squared": (chi_squared, js.gaussian, M, 1, scipy.stats.chi2(M)),
    "`gaussian`, Student": (student, js.gaussian, M, 2, scipy.stats.t(M)),
    "`srht`, signs in a row": (row_sum, js.srht, 1, 64, scipy.stats.binom(64, 0.5)),
    "`count_sketch`, collisions": (
        collisions,
        js.count_sketch,
        40,
        8,
        scipy.stats.binom(7, 1 / 40),
    ),
}


def against_law(name: str, p: float) -> dict[str, Any]:
    score, family, m, n, law = EXACT[name]
    threshold = law.isf(2 * p if hasattr(law.dist, "pmf") else p)
    exact, options = law.sf(threshold), {"m": m, "n": n, "sketch": family, "progress": False}
    keys = jax.random.split(jax.random.fold_in(KEY, round(-np.log10(p))), KEYS)
    tails = [mc.tail_probability(key, score, threshold, **options) for key in keys]
    good = [tail for tail in tails if tail.ok]
    ratios = np.array([tail.estimate / exact for tail in good])
    return {
        "Law": name,
        "Probability": f"{exact:.1e}",
        "Runs that are `ok`": f"{len(good)} of {KEYS}",
        "Their estimate / exact": f"{ratios.min():.2f} to {ratios.max():.2f}",
        "Their 95% intervals that cover": sum(bool(t.lower <= exact <= t.upper) for t in good),
    }


def product_error(W: jax.Array, S: js.Sketch) -> jax.Array:
    x, y = (S @ W).T
    return jnp.abs(x @ y)


def against_trials(family: Callable) -> list[dict[str, Any]]:
    # Two groups of four rows with unequal entries, so that no value of the score is an atom.
    W = np.float32(np.eye(N, 8) @ np.kron(np.eye(2), np.sqrt([[0.22], [0.24], [0.26], [0.28]])))
    score = Partial(product_error, W)
    values = mc.trials(KEY, lambda key: score(family(key, M, N)), TRIALS)
    rows = []
    for index, p in enumerate((1e-4, 2e-5)):
        threshold = np.quantile(values, 1 - p) * 1.0001
        counted = mc.exceedance(values, threshold)
        key = jax.random.fold_in(KEY, TRIALS + index)
        tail = mc.tail_probability(key, score, threshold, m=M, n=N, sketch=family, progress=False)
        rows.append(
            {"Family": f"`{family.__name__}`"}
            | {
                name: f"{found.estimate:.1e} ({found.lower:.1e} to {found.upper:.1e})"
                for name, found in {f"{TRIALS:,} keys": counted, "Splitting": tail}.items()
            }
        )
    return rows


def main() -> None:
    families = js.srht, js.mixed_srht, js.sparse_sign
    publish(
        "tails",
        table([against_law(name, p) for name in EXACT for p in (1e-6, 1e-9)]),
        f"The tail of ⟨Sg, Sh⟩ for two groups of four rows, at m = {M}, with 95% intervals:",
        table([row for family in families for row in against_trials(family)]),
    )


if __name__ == "__main__":
    main()

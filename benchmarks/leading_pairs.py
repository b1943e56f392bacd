"""Singular triplets and Hessian eigenpairs to a tolerance, against SciPy, matfree and JAX."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.sparse.linalg
from harness import compiled, publish, random_matrix, seconds, table
from jax.experimental.sparse.linalg import lobpcg_standard
from jax.flatten_util import ravel_pytree
from matfree import decomp, eig
from sklearn.datasets import load_digits

import jaxsketch as js

KEY, TOL = jax.random.key(0), 1e-6
SHAPE, TRIPLETS, PAIRS, WIDTHS = (10_000, 4000), 50, 20, (64, 64, 32, 10)
# These two peers run for a given number of steps. The table shows what that achieves.
MATFREE_STEPS, LOBPCG_STEPS = 150, 20

# A call without arguments, and the seconds that it took to compile.
Contestant = tuple[Callable[[], Any], float]


def timed(call: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the seconds for it: the best of several runs if they are short."""
    results = []
    once = seconds(lambda: results.append(jax.block_until_ready(call())), 1)
    return results[0], min(once, seconds(call, 3)) if once < 1 else once


def compare(contestants: dict[str, Contestant], error: Callable[[Any], float]) -> str:
    """A table in which the first contestant is the yardstick."""
    runs = {name: timed(call) for name, (call, _) in contestants.items()}
    errors = {name: error(result) for name, (result, _) in runs.items()}
    times = {name: elapsed for name, (_, elapsed) in runs.items()}
    firsts = {name: times[name] + compiling for name, (_, compiling) in contestants.items()}
    ours = next(iter(contestants))
    return table(
        [
            {
                "Method": name,
                "Residual": f"{errors[name]:.0e}",
                "Time, s": f"{times[name]:.2f}",
                "Compile, s": f"{compiling:.1f}",
                "Time over ours": f"{times[name] / times[ours]:.2f}×",
                "With compilation": f"{firsts[name] / firsts[ours]:.2f}×",
            }
            for name, (_, compiling) in contestants.items()
        ]
    )


def singular_triplets() -> str:
    _, host = random_matrix(*SHAPE)
    host *= np.arange(1, SHAPE[1] + 1) ** -0.25
    A, start = jax.device_put(host, may_alias=True), jax.random.normal(KEY, SHAPE[1:])

    def error(result: Any) -> float:
        U, s, Vh = map(np.asarray, result)
        sides = (U.T @ host).T - Vh.T * s, host @ Vh.T - U * s
        return max(np.max(np.linalg.norm(side, axis=0) / s) for side in sides)

    def by_matfree(steps: int, A: jax.Array) -> Any:
        Ut, s, Vh = eig.svd_partial(decomp.bidiag(steps))(lambda x, A: A @ x, start, A)
        return Ut[:TRIPLETS].T, s[:TRIPLETS], Vh[:TRIPLETS]

    steps = MATFREE_STEPS
    ours = functools.partial(js.randomized_svd, rank=TRIPLETS, tol=TOL)
    svds = functools.partial(scipy.sparse.linalg.svds, host, TRIPLETS, rng=0)
    contestants = {
        "`randomized_svd`": (lambda: ours(KEY, host), 0.0),
        "`randomized_svd` under `jit`": compiled(ours, KEY, A),
        # SciPy squares the tolerance that it gives to ARPACK.
        "`svds`, ARPACK": (lambda: svds(tol=TOL**0.5), 0.0),
        "`svds`, PROPACK": (lambda: svds(tol=TOL, solver="propack"), 0.0),
        f"matfree, {steps} steps": compiled(functools.partial(by_matfree, steps), A),
    }
    return compare(contestants, error)


def trained_network() -> tuple[Callable[[jax.Array], jax.Array], jax.Array]:
    """The loss of a classifier of handwritten digits, and its parameters after some training."""
    digits, keys = load_digits(), jax.random.split(KEY, len(WIDTHS))
    layers = [
        (jax.random.normal(key, shape) / shape[0] ** 0.5, jnp.zeros(shape[1]))
        for key, shape in zip(keys, itertools.pairwise(WIDTHS), strict=False)
    ]
    (w, unravel), optimizer = ravel_pytree(layers), optax.adam(1e-2)

    def loss(w: jax.Array) -> jax.Array:
        x = digits.data / 16
        for i, (weights, bias) in enumerate(unravel(w)):
            x = (jnp.tanh(x) if i else x) @ weights + bias
        return optax.softmax_cross_entropy_with_integer_labels(x, digits.target).mean()

    def step(carry: Any, _: None) -> Any:
        updates, state = optimizer.update(jax.grad(loss)(carry[0]), carry[1])
        return (carry[0] + updates, state), None

    return loss, jax.lax.scan(step, (w, optimizer.init(w)), length=50)[0][0]


def hessian_eigenpairs() -> str:
    loss, w = trained_network()
    # The peers' products are linearised once, so that they too skip the forward pass.
    linear, compiling = compiled(lambda w: jax.linearize(jax.grad(loss), w)[1], w)
    push = linear()
    product = jax.jit(lambda push, x: push(x))
    compiling += compiled(product, push, w)[1]
    H = scipy.sparse.linalg.LinearOperator((w.size,) * 2, lambda x: product(push, x), dtype=float)

    def error(result: Any) -> float:
        values, V = map(np.asarray, result)
        images = np.stack([H @ v for v in V.T], axis=1)
        return np.max(np.linalg.norm(images - V * values, axis=0) / abs(values))

    def by_lobpcg(steps: int, w: jax.Array) -> Any:
        multiply = jax.vmap(jax.linearize(jax.grad(loss), w)[1], 1, 1)
        return lobpcg_standard(multiply, jax.random.normal(KEY, (w.size, PAIRS)), steps, 0.0)[:2]

    def ours(w: jax.Array) -> js.Eigenpairs:
        return js.randomized_eigh(KEY, js.hessian_operator(loss, w), PAIRS, tol=TOL)

    def by_eigsh(multiply: Callable[[np.ndarray], Any]) -> Callable[[], Any]:
        matrix = scipy.sparse.linalg.LinearOperator(H.shape, multiply, dtype=float)
        return lambda: scipy.sparse.linalg.eigsh(matrix, PAIRS, tol=TOL, rng=0)

    anew = jax.jit(lambda w, x: jax.jvp(jax.grad(loss), (w,), (x,))[1])
    plain, plain_compiling = functools.partial(anew, w), compiled(anew, w, w)[1]
    steps = LOBPCG_STEPS
    eager = functools.partial(ours, w)
    # Outside jit only the product is compiled, in the first call.
    first, second = seconds(eager, 1), seconds(eager, 1)
    contestants = {
        "`randomized_eigh`": (eager, first - second),
        "`randomized_eigh` under `jit`": compiled(ours, w),
        "`eigsh`": (by_eigsh(H.matvec), compiling),
        "`eigsh`, product not linearised": (by_eigsh(plain), plain_compiling),
        f"`lobpcg_standard`, {steps} steps": compiled(functools.partial(by_lobpcg, steps), w),
    }
    return compare(contestants, error)


def main() -> None:
    publish(
        "leading_pairs",
        "**The top 50 singular triplets** of a dense 10,000 × 4,000 matrix whose singular values "
        "fall like j^(−1/4), in float64. The residual is the largest among the triplets, relative "
        "to its value, and 1e-6 is asked of all but those that take a number of steps. Runs of "
        "over a second were timed once. A ratio below 1 is a loss.",
        singular_triplets(),
        "**The top 20 Hessian eigenpairs** of a network with 6,570 parameters, trained on 1,797 "
        "handwritten digits, under the same rules.",
        hessian_eigenpairs(),
    )


if __name__ == "__main__":
    main()

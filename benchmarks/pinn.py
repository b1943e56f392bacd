"""A physics-informed network for Poisson's equation: the error reached in a given time.

Every time includes compiling. The whole table takes about five times `--seconds`.
"""

import argparse
import itertools
import resource
import time
from collections.abc import Callable
from typing import Any

import equinox
import harness
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optax
import optimistix

import jaxsketch as js

WIDTHS, LARGE_WIDTHS = (2, 100, 100, 1), (2, 448, 448, 1)
INTERIOR, BOUNDARY = 400, 120
GOAL = 1e-6
# The best of rates from 3e-3 to 1e-1, and of decays of the two moments from 0.9 to 0.999.
ADAM_RATE, ADAM_DECAY, ADAM_STRIDE = 1e-2, 0.99, 50
KEY, RNG = jax.random.key(0), np.random.default_rng(0)

# Maps the parameters to a state, and a pair of them to the next pair.
Solver = tuple[Callable[[Any], Any], Callable[[Any], Any]]


def initial(widths: tuple[int, ...]) -> list[tuple[jax.Array, jax.Array]]:
    rng = np.random.default_rng(1)
    return [
        (jnp.asarray(rng.normal(size=(a, b)) / a**0.5), jnp.asarray(rng.uniform(-1, 1, b) / a**0.5))
        for a, b in itertools.pairwise(widths)
    ]


def network(params: Any, x: jax.Array) -> jax.Array:
    x = 2 * x - 1
    for W, b in params[:-1]:
        x = jnp.tanh(x @ W + b)
    return (x @ params[-1][0] + params[-1][1])[..., 0]


def solution(x: Any) -> jax.Array:
    return jnp.prod(jnp.sin(np.pi * x), axis=-1)


def residuals(params: Any, interior: jax.Array, boundary: jax.Array) -> Any:
    """Of -Δu = 2π² sin(πx) sin(πy) on the unit square, with u = 0 on its edge."""

    def bend(axis: int) -> jax.Array:
        unit = jnp.zeros_like(interior).at[:, axis].set(1)

        def slope(x: jax.Array) -> jax.Array:
            return jax.jvp(lambda x: network(params, x), (x,), (unit,))[1]

        return jax.jvp(slope, (interior,), (unit,))[1]

    inside = (bend(0) + bend(1)) / (2 * np.pi**2) + solution(interior)
    return inside / len(interior) ** 0.5, network(params, boundary) / len(boundary) ** 0.5


def objective(params: Any, args: Any) -> jax.Array:
    return sum(jnp.sum(group**2) for group in residuals(params, *args))


def points() -> tuple[jax.Array, jax.Array]:
    """Chebyshev points, which keep the error near the edge as small as in the middle."""
    side = (1 - np.cos(np.pi * (np.arange(round(INTERIOR**0.5)) + 0.5) / INTERIOR**0.5)) / 2
    t = (1 - np.cos(np.linspace(0, np.pi, BOUNDARY // 4, endpoint=False))) / 2
    edges = [(t, 0 * t), (1 + 0 * t, t), (1 - t, 1 + 0 * t), (0 * t, 1 - t)]
    return jnp.asarray(list(itertools.product(side, side))), jnp.asarray(np.hstack(edges).T)


ARGS, TEST_POINTS = points(), RNG.uniform(size=(2000, 2))


def error(params: Any) -> float:
    """The relative L2 error, in NumPy so that it compiles nothing."""
    x, exact = 2 * TEST_POINTS - 1, np.prod(np.sin(np.pi * TEST_POINTS), axis=1)
    *hidden, last = jax.device_get(params)
    for W, b in hidden:
        x = np.tanh(np.einsum("ni,ij->nj", x, W) + b)
    found = np.einsum("ni,i->n", x, last[0][:, 0]) + last[1]
    return float(np.linalg.norm(found - exact) / np.linalg.norm(exact))


def from_optax(opt: Any, steps: int, evaluate: Any = None) -> Solver:
    def step(_: Any, carry: Any) -> Any:
        params, state = carry
        if evaluate is None:
            value, grad = jax.value_and_grad(objective)(params, ARGS)
        else:
            value, grad = evaluate(params, args=ARGS, state=state)
        updates, state = optax.with_extra_args_support(opt).update(
            grad, state, params, value=value, grad=grad, value_fn=objective, args=ARGS
        )
        return optax.apply_updates(params, updates), state

    def init(params: Any) -> Any:
        return jax.tree.map(lambda x: x.astype(x.dtype), opt.init(params))

    return init, jax.jit(lambda carry: jax.lax.fori_loop(0, steps, step, carry))


def newton() -> Solver:
    return from_optax(js.sketched_newton(KEY, js.residual_curvature(residuals), method="auto"), 1)


def adam(seconds: float) -> Solver:
    """Its schedule ends just in time. A trial run, which is not counted, finds the steps."""
    trial = history(from_optax(optax.adam(1e-3), ADAM_STRIDE), seconds / 10, calls=2)[:, 0]
    calls = 0.85 * (seconds - trial[1]) / np.mean(np.diff(trial[1:]))
    steps = max(int(ADAM_STRIDE * calls), 100)
    rate = optax.warmup_cosine_decay_schedule(0, ADAM_RATE, steps // 20, steps)
    return from_optax(optax.adam(rate, ADAM_DECAY, ADAM_DECAY), ADAM_STRIDE)


def lbfgs() -> Solver:
    return from_optax(optax.lbfgs(memory_size=50), 20, optax.value_and_grad_from_state(objective))


def levenberg_marquardt() -> Solver:
    """With conjugate gradients: its default, a dense QR of 10⁴ columns, takes minutes a step."""
    linear = lineax.Normal(lineax.CG(rtol=1e-3, atol=0, max_steps=100))
    solver = optimistix.LevenbergMarquardt(1e-14, 1e-14, linear_solver=linear)

    def fn(params: Any, args: Any) -> Any:
        return residuals(params, *args), None

    def init(params: Any) -> Any:
        shapes = jax.eval_shape(fn, params, ARGS)
        return solver.init(fn, params, ARGS, {}, *shapes, frozenset())

    return init, equinox.filter_jit(
        lambda c: solver.step(fn, c[0], ARGS, {}, c[1], frozenset())[:2]
    )


def history(
    solver: Solver, seconds: float, widths: tuple[int, ...] = WIDTHS, calls: int = 1
) -> np.ndarray:
    """Rows of the time so far and the error then. Measuring the error is not counted."""
    (init, advance), params = solver, initial(widths)
    rows, begin = [(0.0, error(params))], time.perf_counter()
    carry = params, init(params)
    while rows[-1][0] < seconds or len(rows) <= calls:
        carry = jax.block_until_ready(advance(carry))
        rows.append((rows[-1][0] + time.perf_counter() - begin, error(carry[0])))
        begin = time.perf_counter()
    return np.array(rows)


def summary(name: str, rows: np.ndarray, seconds: float) -> dict[str, str]:
    times, errors = rows.T
    reached = times[errors <= GOAL]
    return {
        "Solver": name,
        "First call": f"{times[1]:.1f} s",
        f"Least error in {seconds:.0f} s": f"{np.nanmin(errors[times <= seconds]):.1e}",
        f"Time to {GOAL:.0e}": f"{reached[0]:.1f} s" if len(reached) else "not reached",
    }


def size(widths: tuple[int, ...]) -> int:
    return sum((a + 1) * b for a, b in itertools.pairwise(widths))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=25, help="the time that each solver gets")
    seconds = parser.parse_args().seconds
    # First, so that the process's peak memory is its own.
    large = history(newton(), 0, LARGE_WIDTHS, calls=2)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    solvers = {
        "`sketched_newton`": newton,
        "`optax.adam`": lambda: adam(seconds),
        "`optax.lbfgs`": lbfgs,
        "optimistix's `LevenbergMarquardt`": levenberg_marquardt,
    }
    rows = [summary(name, history(make(), seconds), seconds) for name, make in solvers.items()]
    harness.publish(
        "pinn",
        harness.table(rows),
        f"Poisson's equation on the unit square in float64, by a tanh network of {size(WIDTHS):,} "
        f"parameters with {INTERIOR} interior and {BOUNDARY} boundary points. The error is the "
        "relative L2 error on other points, and times include compiling. `sketched_newton` has "
        '`method="auto"`, which solves in example space. Adam is tuned: its rate warms up to '
        f"{ADAM_RATE} and falls to zero in the time given, and both moments decay by {ADAM_DECAY}. "
        "L-BFGS keeps 50 pairs, and Levenberg-Marquardt solves by conjugate gradients.",
        f"With {size(LARGE_WIDTHS):,} parameters a step of `sketched_newton` takes "
        f"{large[-1, 0] - large[-2, 0]:.1f} s, and the process peaks at {peak / 1e9:.2f} GB.",
    )


if __name__ == "__main__":
    main()

"""CP decomposition by alternating least squares (ALS), with sketched steps against exact ones.

A step fits one factor to an unfolding of the tensor, and its design is the Khatri-Rao product of
the other two. Sketching an unfolding costs more than one exact step. So each is sketched once, and
a step then sketches only the design, from its factors, and never reads the tensor.
"""

import argparse
import functools
import time
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxsketch as js

Factors = Sequence[Array]


def make_problem(size: int, rank: int) -> tuple[Array, Factors]:
    """A tensor of low rank with 10% noise, and a rough start, so that all reach one minimum."""
    rng = np.random.default_rng(0)
    truth = rng.standard_normal((3, size, rank)) + rng.standard_normal((3, size, 1))
    tensor = np.einsum("ir,jr,kr->ijk", *truth.astype(np.float32), optimize=True)
    tensor += 0.1 * tensor.std() * rng.standard_normal(tensor.shape, np.float32)
    start = (truth + rng.standard_normal(truth.shape)).astype(np.float32)
    return jnp.asarray(tensor), [jnp.asarray(factor) for factor in start]


@jax.jit
def unfold(tensor: Array) -> list[Array]:
    """For each axis, the matrix that has it as its rows."""
    return [jnp.moveaxis(tensor, i, 0).reshape(tensor.shape[i], -1) for i in range(3)]


@functools.partial(jax.jit, static_argnums=2)
def sketch_unfoldings(key: Array, tensor: Array, m: int) -> list[tuple[js.Sketch, Array]]:
    sizes = [tensor.shape[:i] + tensor.shape[i + 1 :] for i in range(3)]
    sketches = [js.tensor_srht(jax.random.fold_in(key, i), m, sizes[i]) for i in range(3)]
    return [(S, matrix @ S.T) for S, matrix in zip(sketches, unfold(tensor), strict=True)]


def exact_step(unfolding: Array, B: Array, C: Array) -> Array:
    design = js.KhatriRao(B, C).todense()
    return jnp.linalg.solve((B.T @ B) * (C.T @ C), (unfolding @ design).T).T


def sketched_step(sketched: tuple[js.Sketch, Array], B: Array, C: Array) -> Array:
    S, unfolding = sketched
    design = S @ js.KhatriRao(B, C)
    return jnp.linalg.solve(design.T @ design, (unfolding @ design).T).T


@functools.partial(jax.jit, static_argnums=0)
def alternate(
    step: Callable[..., Array], data: Sequence[Any], start: Factors, sweeps: int
) -> Factors:
    def sweep(_: Array, factors: Factors) -> Factors:
        factors = list(factors)
        for i in range(3):
            factors[i] = step(data[i], *factors[:i], *factors[i + 1 :])
        return factors

    return jax.lax.fori_loop(0, sweeps, sweep, start)


@jax.jit
def relative_error(tensor: Array, factors: Factors) -> Array:
    return jnp.linalg.norm(tensor - jnp.einsum("ir,jr,kr->ijk", *factors)) / jnp.linalg.norm(tensor)


def timed(function: Callable[..., Any], *args: Any) -> tuple[Any, float]:
    """The result, and the seconds that a second call takes."""
    jax.block_until_ready(function(*args))
    begin = time.perf_counter()
    return jax.block_until_ready(function(*args)), time.perf_counter() - begin


def compare(size: int, rank: int, m: int, sweeps: int) -> dict[str, tuple[float, float, float]]:
    """For both methods: the seconds of set-up, the seconds of all sweeps, and the error."""
    tensor, start = make_problem(size, rank)
    results = {}
    for name, step, (data, setup) in [
        ("exact", exact_step, timed(unfold, tensor)),
        ("sketched", sketched_step, timed(sketch_unfoldings, jax.random.key(0), tensor, m)),
    ]:
        factors, seconds = timed(alternate, step, data, start, sweeps)
        results[name] = setup, seconds, float(relative_error(tensor, factors))
    return results


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a tensor too small to gain from it")
    size, rank, m, sweeps = (48, 4, 256, 30) if parser.parse_args().quick else (256, 16, 1024, 100)
    print(f"A {size}³ tensor of rank {rank} with 10% noise, m = {m}, {sweeps} sweeps")
    for name, (setup, seconds, error) in compare(size, rank, m, sweeps).items():
        print(f"{name:>9}: set-up {setup:.3f} s, sweeps {seconds:.3f} s, error {error:.4f}")


if __name__ == "__main__":
    main()

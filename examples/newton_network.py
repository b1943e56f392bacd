"""A small Flax NNX network fitted to a smooth function, against L-BFGS and Adam."""

from typing import Any

import jax
import jax.numpy as jnp
import optax
from _convergence import read_arguments, record, report, train
from flax import nnx

import jaxsketch as js


def main() -> None:
    arguments = read_arguments(__doc__)
    rngs, many = nnx.Rngs(0), 30 if arguments.quick else 2000
    X = jax.random.uniform(rngs(), (4000, 2), minval=-2, maxval=2)
    data = {"inputs": X, "targets": jnp.sin(2 * X[:, :1]) * jnp.cos(X[:, 1:])}
    network = nnx.Sequential(
        nnx.Linear(2, 12, rngs=rngs),
        jnp.tanh,
        nnx.Linear(12, 12, rngs=rngs),
        jnp.tanh,
        nnx.Linear(12, 1, rngs=rngs),
    )
    graph, start = nnx.split(network)

    def model(params: nnx.State, inputs: jax.Array) -> jax.Array:
        return nnx.merge(graph, params)(inputs)

    def objective(params: nnx.State, inputs: jax.Array, targets: jax.Array) -> jax.Array:
        return optax.l2_loss(model(params, inputs), targets).mean()

    def step(carry: tuple[nnx.Module, nnx.Optimizer], data: dict[str, jax.Array]) -> Any:
        network, optimizer = carry
        value, grads = jax.value_and_grad(objective)(nnx.state(network), **data)
        optimizer.update(network, grads, value=value, value_fn=objective, **data)
        return carry, value

    # Few of a network's directions have much curvature, so a sketch can have fewer rows than the
    # 205 parameters.
    newton = js.sketched_newton(rngs(), js.gauss_newton_curvature(model, optax.l2_loss), m=160)
    optimizer = nnx.Optimizer(network, newton, wrt=nnx.Param)
    adam = optax.adam(optax.cosine_decay_schedule(0.03, many))
    curves = {
        "sketched Newton": record(step, (network, optimizer), 10 if arguments.quick else 150, data),
        "L-BFGS": train(optax.lbfgs(), objective, start, many // 2, **data),
        "Adam": train(adam, objective, start, many, **data),
    }
    report("newton_network", curves, arguments.figures, gap=False)


if __name__ == "__main__":
    main()

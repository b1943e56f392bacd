"""Train with the optimizer.

Newton's method needs few steps, whatever the scales of the features, but each step needs the
Hessian, which costs n·d² for n examples and d parameters. For a loss that is a mean over examples
the Hessian is BᵀB, where B has a row for each example. *Sketched Newton* mixes those rows into a
few at random, and uses the result as the Hessian. The gradient stays exact, so it converges to the
exact minimum. This tutorial fits a logistic regression, in one call and in a loop of your own.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxsketch as js

jax.config.update("jax_enable_x64", True)
key, rng = jax.random.key(0), np.random.default_rng(0)

# ## The problem
#
# The features are correlated, and their scales differ by a factor of a thousand. That is what makes
# first-order methods slow.

n, d = 20_000, 30
X = (rng.normal(size=(n, d)) + rng.normal(size=(n, 1))) * np.geomspace(0.03, 30, d)
y = rng.uniform(size=n) < 1 / (1 + np.exp(-X @ (rng.normal(size=d) / X.std(axis=0) / 4)))
data = {"inputs": jnp.asarray(X), "targets": jnp.asarray(y, float)}
loss = optax.sigmoid_binary_cross_entropy


def objective(w: jax.Array, inputs: jax.Array, targets: jax.Array) -> jax.Array:
    return loss(inputs @ w, targets).mean()


# ## One call
#
# A *curvature* tells the optimizer how to make B. `js.linear_curvature` is for a linear model, and
# `js.gauss_newton_curvature` for any other. `js.minimize` runs until the minimum is reached, and
# `status` says why it stopped.

curvature, start = js.linear_curvature(loss), jnp.zeros(d)
result = js.minimize(key, objective, start, curvature, **data)
print(f"{js.Status(int(result.status)).name} after {result.steps} steps, at {result.value:.6f}")
assert result.ok

# ## A loop of your own
#
# `js.sketched_newton` is the same method as an optax transformation. Its `update` also takes the
# objective, for a line search, and the data. Other optax optimizers ignore those keywords, so one
# loop serves all.


def train(optimizer: optax.GradientTransformationExtraArgs, steps: int) -> jax.Array:
    def step(carry: tuple, _: None) -> tuple:
        w, state = carry
        value, grad = jax.value_and_grad(objective)(w, **data)
        updates, state = optimizer.update(grad, state, w, value=value, value_fn=objective, **data)
        return (optax.apply_updates(w, updates), state), value

    return jax.lax.scan(step, (start, optimizer.init(start)), length=steps)[1]


newton = train(js.sketched_newton(key, curvature), 12) - result.value
adam = train(optax.adam(0.01), 500) - result.value
print(f"Newton is {newton[-1]:.0e} from the minimum after 12 steps.")
print(f"Adam is {adam[-1]:.0e} from it after 500.")
assert newton[-1] < 1e-8 < adam[-1]

for name, gaps in {"sketched Newton": newton, "Adam": adam}.items():
    plt.loglog(np.arange(1, len(gaps) + 1), np.maximum(gaps, 1e-16), label=name)
plt.gca().set(title="Distance from the lowest loss", xlabel="step")
plt.legend()
plt.show()

# A Newton step costs more than one of Adam: [the benchmarks](../benchmarks.md) compare wall times.
# [The optimizer](../optimizer.md) covers penalties, mini-batches, Flax and large networks.

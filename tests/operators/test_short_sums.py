"""Kernels whose sums are written out still equal their definitions."""

import jax
import jax.numpy as jnp
import numpy as np
from quick import quick_jit
from support import assert_close, normal

import jaxsketch as js


def kernel(lengths, x, y):
    """With sums of every kind: nested in calls, broadcast, along one axis, of booleans and long."""
    matern = jnp.exp(-jnp.linalg.norm((x[0] - y[0]) / lengths))
    broadcast = jnp.sum(abs(x - 2 * y[:1]) * -x) + jnp.sum(jnp.sum(x * y, axis=0) ** 3)
    others = jnp.sum(x > y) + jnp.sum(jnp.outer(x, y)) + jnp.sum(jax.nn.relu(x), keepdims=True)
    return (matern + broadcast + others).reshape(())


def test_entries_products_and_derivatives():
    X, Y, v = (jnp.asarray(normal(shape, seed=shape[0])) for shape in ((7, 2, 3), (5, 2, 3), (7,)))

    def by_operator(lengths):
        K = js.kernel_operator(lambda x, y: kernel(lengths, x, y), X, Y)
        return K.todense(), K.T @ v

    def by_definition(lengths):
        K = jax.vmap(jax.vmap(kernel, (None, None, 0)), (None, 0, None))(lengths, X, Y)
        return K, v @ K

    found, expected = (
        quick_jit(lambda t, f=f: jax.jvp(f, (t,), (t**2,)))(np.arange(1.0, 4))
        for f in (by_operator, by_definition)
    )
    jax.tree.map(assert_close, found, expected)

"""A small logistic problem, and the training loop that the optimizer's tests share."""

import functools

import jax
import numpy as np
import optax
import scipy.special
from quick import quick_jit
from support import KEY, normal

import jaxsketch as js

N, D, M, L2 = 600, 6, 96, 1e-3
LOSS = optax.sigmoid_binary_cross_entropy
CURVATURE = js.linear_curvature(LOSS)
X = normal((N, D)) * np.logspace(0.5, -1, D)
Y = (X @ np.ones(D) + 2 * normal(N, seed=1) > 0).astype(float)
DATA = {"inputs": X, "targets": Y}
W0 = np.zeros(D)

newton = functools.partial(js.sketched_newton, KEY, CURVATURE, m=M, damping=L2)
bare = functools.partial(js.scale_by_sketched_newton, KEY, CURVATURE, m=M, damping=L2)


def objective(w, inputs, targets, l2=L2):
    return LOSS(inputs @ w, targets).mean() + l2 / 2 * w @ w


def minimiser(X=X, y=Y, l2=L2):
    """By exact Newton steps in NumPy."""
    w = np.zeros(X.shape[1])
    for _ in range(20):
        p = scipy.special.expit(X @ w)
        hessian = X.T @ (X * (p * (1 - p))[:, None]) / len(y) + l2 * np.eye(len(w))
        w = w - np.linalg.solve(hessian, X.T @ (p - y) / len(y) + l2 * w)
    return w


def step(opt, value_fn, params, state, data, **more):
    """One update as the manual writes it: the new parameters and state, and the old value."""
    value, grad = jax.value_and_grad(value_fn)(params, **data)
    updates, state = opt.update(
        grad, state, params, value=value, grad=grad, value_fn=value_fn, **data, **more
    )
    return optax.apply_updates(params, updates), state, value


def scan(opt, steps, params=W0, data=DATA, value_fn=objective):
    """The last parameters, and the values and states along the way."""

    def body(carry, _):
        params, state, value = step(opt, value_fn, *carry, data)
        return (params, state), (value, state)

    (params, _), (values, states) = jax.lax.scan(body, (params, opt.init(params)), length=steps)
    return params, values, states


def fit(*args, **kwargs):
    """`scan`, compiled, with NumPy results."""
    return jax.device_get(quick_jit(lambda: scan(*args, **kwargs))())


def never_rises(values):
    """Up to the rounding by which two compiled copies of one objective can differ."""
    values = np.asarray(values)
    slack = 4 * np.finfo(values.dtype).eps * np.abs(values[..., 1:])
    return bool(np.all(np.diff(values) <= slack))

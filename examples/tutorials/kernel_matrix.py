"""Solve with a kernel matrix.

Kernel ridge regression, and the mean of a Gaussian process, solve (K + shift·I) w = y, where
K[i, j] = kernel(X[i], X[j]). With 50,000 points K would take 20 GB. This tutorial solves such a
system without forming K, and differentiates the solution.
"""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

import jaxsketch as js

jax.config.update("jax_enable_x64", True)
key, rng = jax.random.key(0), np.random.default_rng(0)

# ## An operator
#
# An *operator* is a matrix that is known by its products. `js.kernel_operator` makes one from a
# function of two points, and computes its entries a block at a time when they are needed.

n, shift = 2000, 1e-3
X = rng.uniform(-3, 3, size=(n, 2))
y = np.sin(2 * X[:, 0]) * np.cos(X[:, 1]) + 0.03 * rng.normal(size=n)


def kernel_matrix(length: float, *points: np.ndarray) -> js.Operator:
    return js.kernel_operator(lambda x, z: jnp.exp(-jnp.sum((x - z) ** 2) / length**2 / 2), *points)


K = kernel_matrix(1.0, X)
print(K)

# ## Why it is hard, and why a sketch helps
#
# *Conjugate gradients* solve such a system with one product an iteration, but they need many
# iterations if the eigenvalues are spread widely. Those of a kernel matrix fall quickly, so only a
# few stand above the shift. `js.pivoted_cholesky` finds them from a few hundred columns of K. The
# result is called a *Nyström approximation*.

approximation = js.pivoted_cholesky(key, K, 200)

plt.semilogy(approximation.eigenvalues)
plt.axhline(shift, color="black", linestyle="--")
plt.gca().set(title="The eigenvalues of K, and the shift", xlabel="number")
plt.show()

# ## The solve
#
# A *preconditioner* is a cheap approximate inverse, which leaves conjugate gradients only the rest
# to do. `js.solve_psd` builds one from such an approximation, and chooses its rank. `ok` is true
# only if the true residual is as small as you asked.

fit = js.solve_psd(key, K, y, shift=shift, rtol=1e-8)
plain = js.solve_psd(key, K, y, shift=shift, rtol=1e-8, rank=0, max_iterations=100)
print(f"Preconditioned: {fit.iterations} iterations, residual {fit.residual_norm:.0e}")
print(f"Plain: {plain.iterations} iterations, residual {plain.residual_norm:.0e}")
assert fit.ok and plain.status == js.Status.NOT_CONVERGED

# ## Derivatives
#
# The solution has derivatives in whatever the kernel closes over. They cost one more solve, however
# many iterations there were. So `jax.grad` can tell which way to move the length scale.

X_test = rng.uniform(-3, 3, size=(500, 2))
y_test = np.sin(2 * X_test[:, 0]) * np.cos(X_test[:, 1])


def test_error(length: float) -> jax.Array:
    weights = js.solve_psd(key, kernel_matrix(length, X), y, shift=shift).x
    return jnp.mean((kernel_matrix(length, X_test, X) @ weights - y_test) ** 2)


error, slope = jax.jit(jax.value_and_grad(test_error))(1.0)
print(f"The test error is {error:.1e}, and its slope in the length scale {slope:.1e}.")
assert error < 0.03**2

# [Kernel matrices](../kernel-matrices.md) describes the solver's options, and
# [operators](../operators.md) the other matrices that need not be formed.

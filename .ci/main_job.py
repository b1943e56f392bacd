"""Solves a problem with the installed package, and requires the kernel path given as argument."""

import sys

import jax
import numpy as np

import jaxsketch as js

rng = np.random.default_rng(0)
A = rng.normal(size=(20_000, 10))
b = A.sum(axis=1) + rng.normal(size=len(A))
exact = np.linalg.lstsq(A, b)[0]
fit, full = js.sketched_lstsq(jax.random.key(0), A, b), js.lstsq(jax.random.key(0), A, b)
compiled = jax.jit(js.lstsq)(jax.random.key(0), A, b)

print(f"{js.kernel_info()}, JAX {jax.__version__}, NumPy {np.__version__}")
assert "site-packages" in js.__file__
assert js.kernel_info().path == sys.argv[1]
assert fit.ok and not fit.exact and np.all(np.abs(fit.x - exact) <= fit.error_bound)
assert full.ok and np.allclose(full.x, exact, atol=1e-5)
assert compiled.ok and np.allclose(compiled.x, exact, atol=1e-5)

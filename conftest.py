"""Compiler settings for all tests, and the names that docstring examples use without importing."""

import functools
import gc
import os

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jaxsketch as js

# For pytest-xdist's workers, whose idle BLAS threads would otherwise spin on each other's cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# The tests spend most of their time compiling, and this makes that 2.6 times faster. Set XLA_FLAGS,
# even to nothing, to test with the default compiler. Later versions of XLA lack the second flag.
_QUICK_FLAGS = (
    "--xla_backend_optimization_level=1 --xla_cpu_use_fusion_emitters=false "
    "--xla_cpu_parallel_codegen_split_count=1"
)
if jax.__version_info__ < (0, 11):
    os.environ.setdefault("XLA_FLAGS", _QUICK_FLAGS)
_IS_QUICK = os.environ.get("XLA_FLAGS") == _QUICK_FLAGS

# Tracing makes many small objects, and by default Python spends much of its time scanning them.
gc.freeze()
gc.set_threshold(100_000, 50, 100)


@pytest.fixture(autouse=True)
def _optimization(request):
    """Leaves machine code unoptimised, which saves another third, unless a test is marked."""
    quick = _IS_QUICK and not request.node.get_closest_marker("optimized")
    jax.config.update("jax_disable_most_optimizations", quick)


@pytest.fixture(autouse=True)
def _doctest_names(doctest_namespace):
    doctest_namespace.update(functools=functools, jax=jax, jnp=jnp, js=js, np=np, optax=optax)
